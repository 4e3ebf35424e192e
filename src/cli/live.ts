/** An explanation, checked step by step against this node's kernel. */
import type { LiveNode, LiveRuling, Question } from '../dataplane/live-node.js';
import type { Verdict } from '../model/ordered-policy.js';
import type { Backend } from '../policy/backends.js';
import type { End, Flow } from '../policy/ends.js';
import type { Explanation, ServiceExplanation, Step } from '../policy/explain.js';
import type { Ruling } from '../policy/judge.js';

export interface LiveStep extends Pick<Step, 'stage' | 'subject'> {
  /** `elsewhere`: it is another node's to enforce. `no_address`: an end has none to ask about. */
  readonly result: 'same' | 'different' | 'elsewhere' | 'no_address';
  readonly kernel?: LiveRuling;
  /** Missing if the manifests have no such step. */
  readonly expected?: Step;
  /** The pod that the kernel has at the subject's address, if that is another. */
  readonly foundPod?: string;
}

export interface Comparison {
  /** Of the steps that are this node's. Null if there are none. */
  readonly verdict: Verdict | null;
  readonly differs: boolean;
  readonly steps: readonly LiveStep[];
}

export interface Live extends Comparison {
  readonly node: string;
  readonly agent: 'running' | 'stopped';
  readonly backends?: readonly (Backend & Comparison)[];
}

export async function compareLive(
  node: LiveNode,
  flow: Flow,
  explanation: Explanation | ServiceExplanation,
): Promise<Live> {
  const about = {
    node: node.status.node,
    agent: node.isAgentRunning ? 'running' : 'stopped',
  } as const;
  if (!('backends' in explanation))
    return { ...about, ...(await compare(node, flow, undefined, explanation.steps)) };

  const backends = await Promise.all(
    explanation.backends.map(async ({ to, port, steps }) => ({
      to,
      port,
      ...(await compare(node, flow, { to, port }, steps)),
    })),
  );
  const deciding =
    backends.find(({ differs }) => differs) ??
    backends.find(({ verdict }) => verdict === 'deny') ??
    backends[0];
  const all = summarize(backends.flatMap(({ steps }) => steps));
  return { ...about, ...all, steps: deciding?.steps ?? [], backends };
}

function summarize(steps: readonly LiveStep[]): Comparison {
  const verdicts = steps.flatMap(({ kernel }) => kernel?.verdict ?? []);
  return {
    verdict: verdicts.includes('deny') ? 'deny' : (verdicts[0] ?? null),
    differs: steps.some(({ result }) => result === 'different'),
    steps,
  };
}

/** One place on the flow's way. */
interface Check extends Pick<LiveStep, 'stage' | 'subject' | 'foundPod'> {
  readonly isHere: boolean;
  /** A ruling stands in where the flow would meet no hook. Nothing if an address is missing. */
  readonly question: Question | LiveRuling | undefined;
}

async function compare(
  node: LiveNode,
  dialled: Flow,
  backend: Backend | undefined,
  expectations: readonly Step[],
): Promise<Comparison> {
  const steps: LiveStep[] = [];
  for (const { isHere, question, ...place } of checksOf(node, dialled, backend)) {
    const expected = expectations.find(
      ({ stage, subject }) =>
        stage === place.stage && (stage === 'geoblocking' || subject === place.subject),
    );
    const step = { ...place, subject: expected?.subject ?? place.subject, expected };
    if (!isHere || !question) {
      if (expected) steps.push({ ...step, result: question ? 'elsewhere' : 'no_address' });
      continue;
    }
    const kernel = 'verdict' in question ? question : await node.ask(question);
    const isPodStep = 'stage' in question && ['egress', 'ingress'].includes(question.stage);
    // A node may do without an uplink, but no pod without its hooks.
    const isUnhooked = isPodStep && kernel.reason === 'not_attached';
    const isSame = !isUnhooked && place.foundPod === undefined && agree(kernel, expected);
    if (expected ?? !isSame) steps.push({ ...step, kernel, result: isSame ? 'same' : 'different' });
  }
  return summarize(steps);
}

function checksOf(node: LiveNode, dialled: Flow, backend: Backend | undefined): Check[] {
  const { from, protocol } = dialled;
  const { to, port } = backend ?? dialled;
  const own = node.status.node;
  const [sender, receiver] = [node.endpointAt(from.address), node.endpointAt(to.address)];
  const isPodHere = (end: End, found: unknown): boolean => Boolean(found) || end.pod?.node === own;
  const [isFromPod, isToPod] = [isPodHere(from, sender), isPodHere(to, receiver)];
  const isFromHere = isFromPod || from.node === own;
  const isToNode = dialled.to.node === own || (!backend && node.hasAddress(to.address));
  const isSelf = from.pod !== undefined && from.pod === to.pod;

  const ask = (stage: Question['stage'], end: Backend, more = {}): Question | undefined =>
    from.address === undefined || end.to.address === undefined
      ? undefined
      : { stage, from: from.address, to: end.to.address, protocol, port: end.port, ...more };
  const atVeth = (question: Question | undefined): Check['question'] =>
    isSelf && !backend ? { verdict: 'allow', reason: 'same_pod' } : question;
  const atUplink = (question: Question | undefined): Check['question'] =>
    isFromHere ? { verdict: 'allow', reason: 'no_policy' } : question;
  const otherThan = (end: End, found: { pod: string } | undefined): string | undefined =>
    found?.pod === end.name ? undefined : found?.pod;

  // Another node's node ports are translated there. A headless Service has no address to dial.
  const isTranslatedHere = backend && (dialled.to.node ?? own) === own;
  const leaving =
    isTranslatedHere && to.address !== undefined
      ? ask('egress', dialled.to.address === undefined ? backend : dialled, {
          backend: { address: to.address, port },
        })
      : ask('egress', isTranslatedHere ? backend : dialled);
  const arriving = ask(
    'ingress',
    { to, port },
    { sender: from.node === own ? 'node' : isSelf ? 'self' : 'other' },
  );
  return [
    {
      stage: 'egress',
      subject: from.name,
      foundPod: otherThan(from, sender),
      isHere: isFromPod,
      question: atVeth(leaving),
    },
    {
      stage: 'geoblocking',
      subject: node.status.geoblocking?.policy ?? 'geoblocking',
      isHere: isToPod || isToNode || to.node === own,
      question: atUplink(ask('geoblocking', { to, port })),
    },
    ...(isToNode || dialled.to.node !== undefined
      ? ([
          {
            stage: 'ingress',
            subject: dialled.to.node ?? own,
            isHere: isToNode,
            question: atUplink(ask('node', dialled)),
          },
        ] as const)
      : []),
    ...(to.pod || receiver
      ? ([
          {
            stage: 'ingress',
            subject: to.name,
            foundPod: otherThan(to, receiver),
            isHere: isToPod,
            question: atVeth(arriving),
          },
        ] as const)
      : []),
  ];
}

const UNJUDGED = new Set(['no_policy', 'from_cluster', 'not_attached']);

/** In the verdict, the reason, and the rule or the isolating policies behind it. */
function agree(kernel: LiveRuling, expected: Step | undefined): boolean {
  if (!expected || UNJUDGED.has(expected.reason)) return UNJUDGED.has(kernel.reason);
  if (kernel.reason !== expected.reason) return false;
  // The kernel has the blocked addresses, and not the lists that they came from.
  if (expected.stage === 'geoblocking') return true;
  const isCause = (given: Pick<LiveRuling, 'rule' | 'policies'>, ruling: Ruling): boolean =>
    given.rule === ruling.rule?.name &&
    (ruling.reason !== 'no_rule' ||
      given.policies?.toSorted().join() === ruling.isolatedBy?.toSorted().join());
  const { audit } = expected;
  return (
    isCause(kernel, expected) &&
    (audit?.verdict !== 'deny' || (kernel.audit !== undefined && isCause(kernel.audit, audit)))
  );
}
