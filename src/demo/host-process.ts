/** The child process of a `Host`: runs each function call that arrives over IPC. */
import { messageOf } from '../errors/problem.js';
import type { Answer, Call } from './host.js';

async function answer({ id, module, name, args }: Call): Promise<Answer> {
  try {
    const functions = (await import(module)) as Record<string, (...args: unknown[]) => unknown>;
    const called = functions[name];
    return called ? { id, value: await called(...args) } : { id, error: 'no such function' };
  } catch (error) {
    return { id, error: messageOf(error) };
  }
}

process.on('message', (call: Call) => {
  void answer(call).then((result) => process.send?.(result));
});
