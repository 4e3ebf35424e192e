{{- define "bitfence.subject" -}}
subjects:
  - { kind: ServiceAccount, name: bitfence, namespace: {{ .Release.Namespace | quote }} }
{{- end -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: bitfence
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "bitfence.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: bitfence
  labels: {{- include "bitfence.labels" . | nindent 4 }}
rules:
  - apiGroups: ['']
    resources: [namespaces, nodes, pods, services]
    verbs: [list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [list, watch]
  - apiGroups: [policy.networking.k8s.io]
    resources: [clusternetworkpolicies, adminnetworkpolicies, baselineadminnetworkpolicies]
    verbs: [list, watch]
  # RequestPolicies are read only by "explain".
  - apiGroups: [bitfence.dev]
    resources: [accesspolicies, addressgroups, requestpolicies]
    verbs: [list, watch]
  {{- if .Values.sites.enabled }}
  - apiGroups: [bitfence.dev]
    resources: [peers, peerslices]
    verbs: [list, watch]
  {{- end }}
  # The agent watches only the API server's EndpointSlices. "explain", in its pod, lists them all.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  - apiGroups: [geoblocking.kyma-project.io]
    resources: [geoblockings]
    verbs: [list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: bitfence
  labels: {{- include "bitfence.labels" . | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: bitfence }
{{ include "bitfence.subject" . }}
{{- range splitList "," (include "bitfence.geoNamespaces" .) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: bitfence-lists
  namespace: {{ . | quote }}
  labels: {{- include "bitfence.labels" $ | nindent 4 }}
rules:
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [get, list, watch]
    {{- with $.Values.geoblocking.configMaps }}
    resourceNames: {{ concat . (include "bitfence.cacheNames" $ | fromYamlArray) | toJson }}
    {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: bitfence-lists
  namespace: {{ . | quote }}
  labels: {{- include "bitfence.labels" $ | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: bitfence-lists }
{{ include "bitfence.subject" $ }}
  {{- if $.Values.controller.enabled }}
  - { kind: ServiceAccount, name: bitfence-controller, namespace: {{ $.Release.Namespace | quote }} }
  {{- if $.Values.ipAuth.enabled }}
  - { kind: ServiceAccount, name: ip-auth, namespace: {{ . | quote }} }
  {{- end }}
  {{- end }}
{{- end }}
