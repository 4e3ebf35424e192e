# Talos with its default CNI, flannel. Install in kube-system, which is exempt from Pod Security.
cni:
  confDir: /etc/cni/net.d
  binDir: /opt/cni/bin
# Talos already mounts the BPF file system.
mountBpffs: false
