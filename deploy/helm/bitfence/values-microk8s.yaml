# MicroK8s with its default CNI, Calico.
cni:
  confDir: /var/snap/microk8s/current/args/cni-network
  binDir: /var/snap/microk8s/current/opt/cni/bin
# systemd already mounts the BPF file system.
mountBpffs: false
