# GKE Standard without Dataplane V2, which is Cilium. Install in kube-system: other namespaces have
# no quota for system-node-critical pods.
cni:
  binDir: /home/kubernetes/bin
# The cluster autoscaler treats a taint with this prefix as temporary, and still counts the node.
startupTaint: startup-taint.cluster-autoscaler.kubernetes.io/bitfence-not-ready
# systemd already mounts the BPF file system.
mountBpffs: false
