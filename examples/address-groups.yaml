# The API may reach its partners, and no other address outside.
apiVersion: bitfence.dev/v1alpha1
kind: AddressGroup
metadata: { name: partners }
spec:
  configMap: { namespace: kube-system, name: address-lists, key: partners }
---
apiVersion: v1
kind: ConfigMap
metadata: { name: address-lists, namespace: kube-system }
data:
  partners: |
    198.51.100.0/24 # payments
    203.0.113.10-203.0.113.20
    2001:db8:7::/48
---
apiVersion: bitfence.dev/v1alpha1
kind: AccessPolicy
metadata: { name: api-egress }
spec:
  subject:
    workloads: { matchLabels: { 'k8s:ns': shop, 'k8s:label:app': api } }
  egress:
    rules:
      - name: partners
        action: Allow
        peers: [{ addressGroups: [partners] }]
        ports: [{ port: 443 }]
      - { name: pods, action: Pass, peers: [{ workloads: {} }] }
