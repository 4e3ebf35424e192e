// Prints the addresses that Node.js finds for a name. usage: lookup.js lookup|resolve NAME
import { lookup, resolve4, resolve6 } from 'node:dns/promises';

const [method, name] = process.argv.slice(2);
const addresses =
  method === 'lookup'
    ? (await lookup(name, { all: true })).map(({ address }) => address)
    : await Promise.all([resolve4(name), resolve6(name)]);
console.log(addresses.flat().join('\n'));
