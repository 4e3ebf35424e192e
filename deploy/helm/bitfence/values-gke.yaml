# GKE Standard without Dataplane V2, which is Cilium. Install in kube-system: other namespaces have no
# quota for system-node-critical pods.
cni:
  binDir: /home/kubernetes/bin
# The cluster autoscaler expects a taint with this prefix to go, and so still counts on the node.
startupTaint: startup-taint.cluster-autoscaler.kubernetes.io/bitfence-not-ready
# systemd has mounted it.
mountBpffs: false
