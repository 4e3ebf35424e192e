image:
  # Build the project's Dockerfile, push it where your nodes can pull it, and name that here.
  repository: localhost/bitfence
  # The chart's appVersion, if empty.
  tag: ''
  pullPolicy: IfNotPresent
  pullSecrets: []

# The agent's flags of the same names.
podHook: tc
# auto: native XDP where the driver has it, else tc; on Calico and Canal, tc. xdp: native XDP, else tc,
# on any CNI. xdp-generic turns off GRO, and is used only when named here.
uplinkHook: auto
uplinks: []
otherProtocols: allow
earlyDrop: true
# Report what would be dropped, and drop nothing.
audit: false
logLevel: info
# Such as {conntrack: 1048576}.
mapSizes: {}

# Attributes that every workload of this cluster has: site:name, site:location, site:environment,
# cl:fabric and cl:site:NAME.
site:
  name: ''
  location: ''
  environment: ''
  fabric: ''
  # Such as {provider: aws}.
  attributes: {}

# Policy across sites: Peers, Exports and Imports. Needs site.name, the controller and Kubernetes 1.30.
sites:
  enabled: false
  # Turn off if another release has installed those kinds.
  installCRDs: true
  # In the release's namespace, with this site's tls.crt and tls.key, and the fabric's ca.crt.
  secret: bitfence-fabric
  # In front of the controllers, on port 9644. Other sites must be able to reach it.
  service:
    type: LoadBalancer
    annotations: {}

accessPolicy:
  # Turn off if another release has installed the AccessPolicy kind.
  installCRD: true

requestPolicy:
  # Likewise.
  installCRD: true

admin:
  # "loopback", or "node" for the node's address, where Prometheus can reach it.
  bind: loopback
  port: 9641

cni:
  # Holds each new pod until its rules are in the kernel. Without it, a pod starts open.
  enabled: true
  # Mounted without the plugin too, to take out an earlier one. If there never was one, it may be ''.
  confDir: /etc/cni/net.d
  binDir: /opt/cni/bin

# If nodes register with a taint of this key, no pod is scheduled on one until its agent is ready and
# lifts it. If empty, agents have no right to change a Node. Needs Kubernetes 1.30.
startupTaint: bitfence.dev/not-ready

# Where the node has a BPF file system mounted.
bpffs: /sys/fs/bpf
# Mounts one there if the node has none, as on kind, from an init container with CAP_SYS_ADMIN.
mountBpffs: true

geoblocking:
  # Turn off if Kyma, or another release, has installed the GeoBlocking kind.
  installCRD: true
  # Where a GeoBlocking counts, such as [kyma-system]; the release's namespace, if empty. Agents can
  # read ConfigMaps there and nowhere else.
  namespaces: []
  # Narrows that to the ConfigMaps of these names.
  configMaps: []
  # The Secrets there that a gbService may name. The controller can read no other.
  secrets: [gb-secret]
  # URLs of a country database, which the controller downloads. If empty, it is the image's.
  # Rules that name countries use the image's in any case.
  countryDatabase: []

# Downloads feeds and the list service's list, writes statuses, and keeps ip-auth. Turn it off only if
# there will be none of bitfence's own kinds: a node that boots needs it to get past a bad edit.
controller:
  enabled: true
  replicas: 1
  resources:
    requests: { cpu: 20m, memory: 128Mi }
    limits: { memory: 1Gi }
  tolerations: []
  extraEnv: []

# The HTTP authorizer, which runs while there is a GeoBlocking or a RequestPolicy. Needs Kubernetes 1.30.
ipAuth:
  enabled: true
  # More of its flags, such as --trust-client-certificates or --trusted-proxy=192.0.2.0/24.
  flags: []

# Keeps the controller and ip-auth working under default-deny. These rules allow everything, so that
# they isolate nothing where there is no default-deny. To narrow them, see
# docs/operations/components.md#the-charts-networkpolicy.
networkPolicy:
  enabled: true
  ingress: [{}]
  egress: [{}]

# Where the controller looks for the mesh's ConfigMap and the ingress gateway's Service.
istio:
  namespace: istio-system
  config: istio
  gateway: istio-ingressgateway

# For feeds, key sets, country databases and events. The API server and Services are reached directly.
proxy:
  httpsProxy: ''
  httpProxy: ''
  noProxy: ''

# For runtimes that do not know CAP_BPF and CAP_PERFMON.
privileged: false

resources:
  requests: { cpu: 50m, memory: 192Mi }
  limits: { memory: 1Gi }
priorityClassName: system-node-critical
nodeSelector: { kubernetes.io/os: linux }
tolerations:
  - operator: Exists
maxUnavailable: 10%
podAnnotations: {}
# More variables for the agent, such as KUBERNETES_SERVICE_HOST.
extraEnv: []
