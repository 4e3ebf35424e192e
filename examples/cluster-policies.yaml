# Admin rules that the payments namespace cannot override, and Baseline rules that it can.
apiVersion: policy.networking.k8s.io/v1beta1
kind: ClusterNetworkPolicy
metadata: { name: guard-rails }
spec:
  tier: Admin
  priority: 10
  subject: { namespaces: { matchLabels: { tier: restricted } } }
  egress:
    - name: dns
      action: Accept
      to:
        - pods:
            namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: kube-system } }
            podSelector: { matchLabels: { k8s-app: kube-dns } }
      protocols:
        - udp: { destinationPort: { number: 53 } }
        - tcp: { destinationPort: { number: 53 } }
    - name: no-metadata-service
      action: Deny
      to: [{ networks: [169.254.0.0/16] }]
    - name: no-kubelet
      action: Deny
      to: [{ nodes: {} }]
      protocols: [{ tcp: { destinationPort: { range: { start: 10250, end: 10259 } } } }]
---
# AdminNetworkPolicy and BaselineAdminNetworkPolicy work beside ClusterNetworkPolicy.
apiVersion: policy.networking.k8s.io/v1alpha1
kind: AdminNetworkPolicy
metadata: { name: scraping }
spec:
  priority: 20
  subject: { namespaces: { matchLabels: { tier: restricted } } }
  ingress:
    - action: Allow
      from: [{ namespaces: { matchLabels: { team: platform } } }]
      ports: [{ portNumber: { protocol: TCP, port: 9090 } }]
---
apiVersion: policy.networking.k8s.io/v1alpha1
kind: BaselineAdminNetworkPolicy
metadata: { name: default }
spec:
  subject: { namespaces: { matchLabels: { tier: restricted } } }
  ingress:
    - { name: closed-by-default, action: Deny, from: [{ namespaces: {} }] }
---
# A NetworkPolicy in Audit mode: it reports what it would drop.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: checkout
  namespace: payments
  annotations: { bitfence.dev/mode: Audit }
spec:
  podSelector: { matchLabels: { app: checkout } }
  policyTypes: [Egress]
  egress:
    - to: [{ podSelector: { matchLabels: { app: gateway } } }]
