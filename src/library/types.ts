/**
 * The library's public types. This file imports nothing, so that no change elsewhere can alter them
 * unnoticed, and so that users need no other types.
 */

export interface LoadOptions {
  /** Files and folders, as for `-f`. */
  readonly paths?: readonly string[];
  /** YAML documents or JSON. */
  readonly text?: string;
  /** Kubernetes objects, or Lists of them. */
  readonly objects?: readonly object[];
  /** For manifests that name no namespace, as Helm leaves them. */
  readonly defaultNamespace?: string;
  /** Where the pods of workloads will get their addresses, as for `--pod-cidr`. */
  readonly podCidrs?: readonly string[];
  /** An isolated pod's verdict on unmatched traffic other than TCP, UDP or SCTP. Default: allow. */
  readonly otherProtocols?: Verdict;
  /** Audits every policy, as `--audit` does. */
  readonly audit?: boolean;
  /** The attributes that every workload has from its site, such as `site:location`. */
  readonly site?: Readonly<Record<string, string>>;
  /** Paths or URLs, as for `--country-db`. The default is the bundled database. */
  readonly countryDb?: readonly string[];
}

/** Manifests that have been read and validated. Later changes to them are not picked up. */
export interface Policies {
  readonly warnings: readonly Problem[];
  /** The verdict on a new connection, as `bitfence explain -o json` gives it. */
  explain(connection: Connection): Explanation;
  /** The rule sets and tables that an agent on this node would write. */
  compile(node: string): CompiledNode;
}

export interface Problem {
  readonly message: string;
  /** A path, `text` or `objects[N]`. */
  readonly file?: string;
  readonly line?: number;
  readonly field?: string;
}

export type Verdict = 'allow' | 'deny';
export type Protocol = 'tcp' | 'udp' | 'sctp';

export type Connection = {
  /** `NAMESPACE/POD`, `NAMESPACE/KIND/WORKLOAD`, a node or an address. */
  readonly from: string;
  /** The same forms as `from`, `NAMESPACE/service/NAME` or a domain name. */
  readonly to: string;
  /** The domain names under which the sender has looked up `to`. */
  readonly names?: readonly string[];
} & ({ readonly protocol?: Protocol; readonly port: number } | { readonly protocol: 'icmp' });

export interface Explanation {
  readonly verdict: Verdict;
  readonly from: End;
  readonly to: End;
  readonly protocol: Protocol | 'icmp';
  readonly port: number;
  /** Each check on the connection's path, in order. All of them must allow the connection. */
  readonly steps: readonly Step[];
  /** Set where the destination is translated: the Service, or the pod with the host port. */
  readonly frontend?: string;
  readonly backends?: readonly Pick<Explanation, 'verdict' | 'to' | 'port' | 'steps'>[];
  /** For a domain name: the addresses at which it gets the other verdict, if there are any. */
  readonly dependsOnAddress?: readonly {
    readonly verdict: Verdict;
    readonly blocks: readonly { readonly cidr: string; readonly except: readonly string[] }[];
    readonly countries?: readonly string[];
    readonly exceptCountries?: readonly string[];
    readonly addressGroups?: readonly string[];
    readonly exceptAddressGroups?: readonly string[];
  }[];
  /** A rule allows the connection by name, but the sender's rules let it reach no DNS server. */
  readonly lacksDns?: true;
}

export interface End {
  readonly name: string;
  readonly address: string | null;
  /** For a destination: the names under which it was looked up, in lower case with no final dot. */
  readonly names?: readonly string[];
  /** For an address outside the cluster, if a policy names countries or `countryDb` is given. */
  readonly country?: string | null;
  /** For a pod. */
  readonly attributes?: Readonly<Record<string, readonly string[]>>;
}

export interface Step extends Ruling {
  readonly stage: 'egress' | 'geoblocking' | 'ingress';
  readonly subject: string;
}

export interface Ruling {
  readonly verdict: Verdict;
  /** Such as `allow_rule`, `deny_rule`, `no_rule` or `no_policy`. Later releases may add others. */
  readonly reason: string;
  readonly rule?: Citation;
  /** Later rules that are equal to `rule`, and would decide the same without it. */
  readonly equalRules?: readonly Citation[];
  readonly isolatedBy?: readonly string[];
  /** The rules that were tried before the one that decided. */
  readonly misses?: readonly (Citation & {
    readonly missed: 'peer' | 'port';
    readonly peers: string;
    readonly ports: string;
    /** The rule would match if the sender had looked the address up under one of its names. */
    readonly needsLookup?: true;
  })[];
  readonly logged?: readonly Citation[];
  readonly passed?: readonly Citation[];
  /** What an allowed flow would get, if the audited policies were enforced too. */
  readonly audit?: Ruling;
  /** The subject's policies, if together they exceed the rule limit. */
  readonly overLimit?: readonly string[];
}

/** A rule, and where it is written. */
export interface Citation {
  readonly name: string;
  readonly file?: string;
  readonly line?: number;
  /** For geoblocking: the list, and the line within it. */
  readonly list?: string;
  readonly listLine?: number;
}

/** Hexadecimal, such as `0x5`, which `BigInt()` reads. Bit i stands for rule i. */
export type Bitmap = `0x${string}`;

/** A rule set's id, `open` if no policy applies, or `closed` if all traffic is dropped. */
export type Assignment = number | 'open' | 'closed';

/** Ids have meaning only within one result. */
export interface CompiledNode {
  /** The node's pods that have a network of their own. */
  readonly endpoints: readonly {
    readonly pod: string;
    readonly ingress: Assignment;
    readonly egress: Assignment;
  }[];
  /** The rules for traffic to the node itself. */
  readonly nodeIngress: Assignment;
  readonly ruleSets: readonly RuleSet[];
  /** The class of each pod address, and of each selected node address. Class 0 has no rows. */
  readonly peers: readonly {
    readonly address: string;
    readonly name: string;
    readonly class: number;
  }[];
  /** What keeps a policy from being compiled as written, such as the limit on rules. */
  readonly problems: readonly Problem[];
}

export interface RuleSet {
  readonly id: number;
  /** In order. Rule i owns bit i. */
  readonly rules: readonly {
    readonly name: string;
    readonly action: Verdict | 'pass' | 'log';
    readonly tier: 'access' | 'admin' | 'network' | 'baseline';
    readonly audited: boolean;
    /** In words, for people. */
    readonly peers: string;
    readonly ports: string;
  }[];
  /** The NetworkPolicies that isolate the pod. If there are any, unmatched traffic is denied. */
  readonly isolatedBy: readonly string[];
  readonly anyPeer: Bitmap;
  readonly anyPort: Bitmap;
  readonly classes: readonly { readonly class: number; readonly bitmap: Bitmap }[];
  readonly countries: readonly { readonly country: string; readonly bitmap: Bitmap }[];
  /** Of the rows that hold an address, only the longest prefix counts. */
  readonly cidrs: readonly { readonly cidr: string; readonly bitmap: Bitmap }[];
  /** Every row counts whose pattern matches a name under which the pod has looked the address up. */
  readonly domainNames: readonly { readonly pattern: string; readonly bitmap: Bitmap }[];
  /** Of the rows that hold a port, only the narrowest counts. */
  readonly ports: readonly {
    readonly protocol: Protocol;
    readonly first: number;
    readonly last: number;
    readonly bitmap: Bitmap;
  }[];
  /** For egress rules that name a port: the number that the name has in each class. */
  readonly namedPorts: readonly {
    readonly class: number;
    readonly protocol: Protocol;
    readonly port: number;
    readonly bitmap: Bitmap;
  }[];
}
