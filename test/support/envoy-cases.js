// The seven cases that were tried in envoyproxy/gateway pull request 2652, with first-match
// results.
const [WIDE, OTHER, HOLE] = ['44.94.0.0/16', '44.65.0.0/16', '44.94.107.109/32'];
const rule = (action, ...peers) => ({ action, peers: peers.map((cidrs) => ({ cidrs })) });

/** In the /32, elsewhere in its /16, in the other /16, and in neither. */
export const CLIENTS = ['44.94.107.109', '44.94.1.1', '44.65.1.1', '44.66.1.1'];

/** Each case has its rules, and whether each client is allowed. */
export const CASES = {
  'two blocks in one peer': [[rule('Allow', [WIDE, OTHER])], [true, true, true, false]],
  'two peers': [[rule('Allow', [WIDE], [OTHER])], [true, true, true, false]],
  'two rules': [
    [rule('Allow', [WIDE]), rule('Allow', [OTHER])],
    [true, true, true, false],
  ],
  'a Deny after an Allow is never reached': [
    [rule('Allow', [WIDE, OTHER]), rule('Log', [HOLE]), rule('Deny', [HOLE])],
    [true, true, true, false],
  ],
  'a lone Deny leaves the default, which is Deny': [
    [rule('Deny', [HOLE])],
    [false, false, false, false],
  ],
  'a Deny before an Allow makes a hole': [
    [rule('Deny', [HOLE]), rule('Allow', [WIDE, OTHER])],
    [false, true, true, false],
  ],
  'an Allow after a wider Deny is never reached': [
    [rule('Deny', [WIDE]), rule('Allow', [HOLE, OTHER])],
    [false, false, true, false],
  ],
};
