# For test/unit/kinds.test.js: valid objects that together set every field of every CRD in the
# chart.
apiVersion: bitfence.dev/v1alpha1
kind: AccessPolicy
metadata: { name: workloads }
spec:
  priority: 5
  mode: Audit
  subject:
    workloads: &workloads
      matchLabels: { 'k8s:ns': shop }
      matchExpressions: [{ key: 'k8s:sa', operator: In, values: [web] }]
  ingress: &direction
    defaultAction: Allow
    rules:
      - name: first
        action: Deny
        peers:
          - { cidrs: [192.0.2.0/24] }
          - { countries: [DE] }
          - { workloads: *workloads }
          - { addressGroups: [cloud] }
          - { apiServer: {} }
        ports: [{ protocol: UDP, port: 1, endPort: 65535 }]
  egress: *direction
  sourceRanges: [198.51.100.0/24]
status: {}
---
apiVersion: bitfence.dev/v1alpha1
kind: AccessPolicy
metadata: { name: names }
spec:
  subject: { workloads: {} }
  egress: { rules: [{ action: Allow, peers: [{ domainNames: [example.com, '*.example.com'] }] }] }
---
apiVersion: bitfence.dev/v1alpha1
kind: AccessPolicy
metadata: { name: nodes }
spec:
  subject:
    nodes:
      matchLabels: { zone: a }
      matchExpressions: [{ key: pool, operator: In, values: [edge] }]
---
apiVersion: bitfence.dev/v1alpha1
kind: AddressGroup
metadata: { name: cloud }
spec:
  feed: { url: 'https://lists.example.com/ip-ranges.json', refreshInSeconds: 60 }
  services: [S3]
  regions: [eu-west-1]
status: {}
---
apiVersion: bitfence.dev/v1alpha1
kind: AddressGroup
metadata: { name: partners }
spec:
  configMap: { namespace: kube-system, name: lists, key: partners }
---
apiVersion: geoblocking.kyma-project.io/v1alpha1
kind: GeoBlocking
metadata: { name: all }
spec:
  mode: Audit
  ipRange: { configMap: lists }
  countries: { block: [AQ] }
  feeds: [{ name: feed, url: 'https://lists.example.com/feed' }]
  gbService:
    secret: account
    tokenUrl: https://lists.example.com/token
    ipRange: { url: 'https://lists.example.com/ranges' }
  trustedProxies: [192.0.2.0/24]
status: {}
---
apiVersion: bitfence.dev/v1alpha1
kind: RequestPolicy
metadata: { name: all }
spec:
  hosts: [app.example.com]
  jwt:
    optional: true
    failOpen: false
    providers: [{ name: login, remoteJWKS: { uri: 'https://login.example.com/keys' } }]
  authorization:
    defaultAction: Allow
    rules: [{ name: first, action: Deny, principal: { clientCIDRs: [192.0.2.0/24] } }]
  authorizers: [{ name: check, service: check.example.com, port: 8080 }]
status: {}
---
apiVersion: bitfence.dev/v1alpha1
kind: Peer
metadata: { name: eu }
spec:
  endpoint: eu.example.com:9644
  ranges: [10.1.0.0/16]
  site: { location: eu, environment: test, attributes: { tier: gold } }
  timeoutSeconds: 20
  expirySeconds: 600
status: {}
---
apiVersion: bitfence.dev/v1alpha1
kind: PeerSlice
metadata: { name: eu-0 }
spec:
  peer: eu
  workloads: [{ namespace: shop, name: web, addresses: [10.1.0.1] }]
---
apiVersion: bitfence.dev/v1alpha1
kind: Export
metadata: { name: api }
spec: {}
status: {}
---
apiVersion: bitfence.dev/v1alpha1
kind: Import
metadata: { name: api }
spec:
  export: { namespace: shop, name: api }
  sources: [{ peer: eu }]
  ports: [{ name: http, protocol: UDP, port: 8080 }]
  balancing: { mode: SameAttribute, attribute: 'site:location' }
  clients:
    matchLabels: { 'k8s:ns': shop }
    matchExpressions: [{ key: 'k8s:sa', operator: In, values: [web] }]
status: {}
---
apiVersion: bitfence.dev/v1alpha1
kind: Import
metadata: { name: failover }
spec:
  sources: [{ peer: eu }]
  ports: [{ port: 8080 }]
  balancing: { mode: Failover }
