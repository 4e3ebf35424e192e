# RKE2 with Canal, Calico or flannel. Unlike k3s, it uses the standard folders. Install in
# kube-system, which the CIS profile exempts from Pod Security.
cni:
  confDir: /etc/cni/net.d
  binDir: /opt/cni/bin
# systemd already mounts the BPF file system.
mountBpffs: false
