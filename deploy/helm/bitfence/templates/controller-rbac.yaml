{{- /* A role, bound to the controller and to the uninstall Job, which cleans up after it. */ -}}
{{- define "bitfence.controllerRole" -}}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
{{ include "bitfence.metadata" . }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ .name }} }
subjects:
  - { kind: ServiceAccount, name: bitfence-controller, namespace: {{ .top.Release.Namespace | quote }} }
  - { kind: ServiceAccount, name: bitfence-uninstall, namespace: {{ .top.Release.Namespace | quote }} }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
{{ include "bitfence.metadata" . }}
{{- end -}}

{{- if .Values.controller.enabled -}}
apiVersion: v1
kind: ServiceAccount
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-controller" "namespace" .Release.Namespace) }}
---
{{ include "bitfence.controllerRole" (dict "top" . "name" "bitfence-lease" "namespace" .Release.Namespace) }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [bitfence-controller]
    verbs: [get, update]
---
{{ include "bitfence.controllerRole" (dict "top" . "name" "bitfence-controller") }}
rules:
  - apiGroups: [geoblocking.kyma-project.io]
    resources: [geoblockings]
    verbs: [list, watch]
  - apiGroups: [geoblocking.kyma-project.io]
    resources: [geoblockings/status]
    verbs: [patch]
  - apiGroups: [bitfence.dev]
    resources: [accesspolicies, addressgroups, requestpolicies]
    verbs: [list, watch]
  - apiGroups: [bitfence.dev]
    resources: [accesspolicies/status, addressgroups/status, requestpolicies/status]
    verbs: [patch]
  # Limited by name and not by namespace, since Istio's namespace may not exist yet.
  - apiGroups: [security.istio.io]
    resources: [authorizationpolicies]
    resourceNames: [bitfence-geoblocking]
    verbs: [get, delete{{ if .Values.ipAuth.enabled }}, create, patch{{ end }}]
  {{- if .Values.ipAuth.enabled }}
  - apiGroups: [security.istio.io]
    resources: [authorizationpolicies]
    verbs: [list]
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: [{{ .Values.istio.config | quote }}]
    verbs: [get]
  - apiGroups: ['']
    resources: [services]
    resourceNames: [{{ .Values.istio.gateway | quote }}]
    verbs: [get]
  # To learn which gateway ports carry no HTTP, and whether istiod allows a second provider.
  - apiGroups: [networking.istio.io, gateway.networking.k8s.io]
    resources: [gateways]
    verbs: [list]
  - apiGroups: [apps]
    resources: [deployments]
    resourceNames: [{{ regexReplaceAll "^istio" .Values.istio.config "istiod" | quote }}]
    verbs: [get]
  {{- end }}
{{- range splitList "," (include "bitfence.geoNamespaces" .) }}
---
{{ include "bitfence.controllerRole" (dict "top" $ "name" "bitfence-controller" "namespace" .) }}
rules:
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: {{ include "bitfence.cacheNames" $ }}
    verbs: [get, create, patch, delete]
  {{- with $.Values.geoblocking.secrets }}
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: {{ toJson . }}
    verbs: [get]
  {{- end }}
  {{- if $.Values.ipAuth.enabled }}
  # To find the pods of ip-auth, and ask each whether it is in sync with the API server.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list]
  {{- end }}
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [list, watch]
  {{- range $group, $resource := dict "" "services" "apps" "deployments" }}
  - apiGroups: [{{ $group | quote }}]
    resources: [{{ $resource }}]
    resourceNames: [ip-auth]
    verbs: [get, delete{{ if $.Values.ipAuth.enabled }}, create, patch{{ end }}]
  {{- end }}
{{- end }}
{{- end }}
