# Talos with its default CNI, flannel. Install in kube-system, which Talos exempts from Pod Security.
cni:
  confDir: /etc/cni/net.d
  binDir: /opt/cni/bin
# Talos has mounted it.
mountBpffs: false
