# Ordered rules for the payments service: the first that matches decides.
apiVersion: bitfence.dev/v1alpha1
kind: AccessPolicy
metadata: { name: payments }
spec:
  priority: 10
  subject:
    workloads: { matchLabels: { 'k8s:ns': payments, 'service:name': gateway } }
  ingress:
    defaultAction: Deny
    rules:
      - { name: watch-partners, action: Log, peers: [{ cidrs: [203.0.113.0/24] }] }
      - { name: bank, action: Allow, peers: [{ cidrs: [203.0.113.109/32] }] }
      - { name: other-partners, action: Deny, peers: [{ cidrs: [203.0.113.0/24] }] }
      - name: customers
        action: Allow
        peers: [{ countries: [DE, FR] }]
        ports: [{ port: 443 }]
      - name: approved-checkout
        action: Allow
        peers:
          - workloads:
              matchLabels:
                'k8s:ns': payments
                'k8s:sa': checkout
                'k8s:container-image': registry.example.com/checkout:2.1
      - name: monitoring
        action: Pass
        peers: [{ workloads: { matchLabels: { 'k8s:ns': monitoring } } }]
---
# A firewall for the edge nodes, in Audit mode: it reports what it would drop.
apiVersion: bitfence.dev/v1alpha1
kind: AccessPolicy
metadata: { name: edge-nodes }
spec:
  mode: Audit
  subject:
    nodes: { matchLabels: { role: edge } }
  ingress:
    rules:
      - name: ssh
        action: Allow
        peers: [{ cidrs: [198.51.100.0/24] }]
        ports: [{ port: 22 }]
      - { name: node-ports, action: Allow, ports: [{ port: 30000, endPort: 32767 }] }
