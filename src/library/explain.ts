/** A connection as the caller names it, to its explanation as plain data. */
import type { World } from '../analysis/explain/explain.js';
import { Ends } from '../analysis/explain/flow-endpoints.js';
import { answer, answerToJson, parseQuery, withAttributes } from '../analysis/explain/query.js';
import type { Explanation } from './types.js';

export function explainConnection(world: World): (connection: unknown) => Explanation {
  const ends = new Ends(world.cluster);
  return (connection) => {
    const flow = parseQuery(world, ends, connection);
    return answerToJson(...withAttributes(world, flow, answer(world, ends, flow))) as Explanation;
  };
}
