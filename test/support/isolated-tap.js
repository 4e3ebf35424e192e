// tap, in namespaces of the test's own. Fails, and does not skip, without the privileges for that.
import { isolate } from '../../dist/demo/isolate.js';

await isolate();
// As in .taprc, for a file that is run by itself.
process.env.TAP_TIMEOUT ??= '1200';
const { default: t } = await import('tap');

export default t;
