apiVersion: kubeproxy.config.k8s.io/v1alpha1
kind: KubeProxyConfiguration
clientConnection: { kubeconfig: /run/cluster/pki/kube-proxy.kubeconfig }
mode: iptables
clusterCIDR: 10.244.0.0/16
oomScoreAdj: 0
# Zero leaves each sysctl unchanged. The conntrack table's size is shared with the host.
conntrack: { maxPerCore: 0, min: 0, tcpEstablishedTimeout: 0s, tcpCloseWaitTimeout: 0s }
