# k3s 1.30.6, 1.31.2 or later, with its own flannel and the default --data-dir. With
# --flannel-backend=none, use the chart's defaults. Start k3s with --disable-network-policy.
cni:
  confDir: /var/lib/rancher/k3s/agent/etc/cni/net.d
  binDir: /var/lib/rancher/k3s/data/cni
