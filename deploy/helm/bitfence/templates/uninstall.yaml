{{- define "bitfence.uninstall" -}}
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-uninstall" "namespace" .Release.Namespace) }}
{{- include "bitfence.uninstallHook" . }}
{{- end -}}
{{- define "bitfence.uninstallClusterWide" -}}
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-uninstall") }}
{{- include "bitfence.uninstallHook" . }}
{{- end -}}
{{- define "bitfence.uninstallHook" }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end -}}
# Pinned programs outlive their pods, so each node must detach before the DaemonSet is deleted. The
# permission to change the DaemonSet exists only while this hook runs.
apiVersion: v1
kind: ServiceAccount
{{ include "bitfence.uninstall" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "bitfence.uninstall" . }}
rules:
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [bitfence]
    verbs: [get, patch]
  - apiGroups: [apps]
    resources: [deployments]
    resourceNames: [bitfence-controller]
    verbs: [get]
  - apiGroups: [apps]
    resources: [deployments/scale]
    resourceNames: [bitfence-controller]
    verbs: [patch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [bitfence-controller]
    verbs: [delete]
  - apiGroups: ['']
    resources: [pods]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "bitfence.uninstall" . }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: bitfence-uninstall }
subjects:
  - { kind: ServiceAccount, name: bitfence-uninstall, namespace: {{ .Release.Namespace | quote }} }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "bitfence.uninstallClusterWide" . }}
rules:
  # To tell which nodes are down, and to leave an Event on each of those.
  - apiGroups: ['']
    resources: [nodes]
    verbs: [list]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
{{ include "bitfence.uninstallClusterWide" . }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: bitfence-uninstall }
subjects:
  - { kind: ServiceAccount, name: bitfence-uninstall, namespace: {{ .Release.Namespace | quote }} }
{{- /*
The Job may run on any node that is up. A node that is down has a NoExecute taint, which keeps the pod
off it, or evicts it if the node has only just gone. The API server would add tolerations for those two
taints unless the pod names their keys, so it names them with a value that they never have.
*/}}
{{- $tolerations := list (dict "operator" "Exists" "effect" "NoSchedule") }}
{{- $down := list "node.kubernetes.io/not-ready" "node.kubernetes.io/unreachable" }}
{{- range $down }}
{{- $tolerations = append $tolerations (dict "key" . "value" "never" "effect" "NoExecute") }}
{{- end }}
{{- range concat (.Values.tolerations | default list) (.Values.controller.tolerations | default list) }}
{{- if and .key (not (has .key $down)) }}{{ $tolerations = append $tolerations . }}{{ end }}
{{- end }}
{{- $values := set (deepCopy .Values) "tolerations" $tolerations }}
---
apiVersion: batch/v1
kind: Job
{{ include "bitfence.uninstall" . }}
    helm.sh/hook-weight: '1'
    helm.sh/hook-output-log-policy: hook-succeeded,hook-failed
spec:
  backoffLimit: 3
  template:
    spec:
      restartPolicy: Never
      serviceAccountName: bitfence-uninstall
      {{- include "bitfence.placement" (dict "Values" $values) | nindent 6 }}
      # Otherwise a pod on a node that is down stays Terminating, and the Job never completes.
      terminationGracePeriodSeconds: 0
      containers:
        - name: uninstall
          {{- include "bitfence.image" . | nindent 10 }}
          args:
            - uninstall
            - --namespace={{ .Release.Namespace }}
            - --geoblocking-namespace={{ include "bitfence.geoNamespaces" . }}
            - --istio-namespace={{ .Values.istio.namespace }}
          {{- with .Values.extraEnv }}
          env: {{- toYaml . | nindent 12 }}
          {{- end }}
          {{- include "bitfence.unprivileged" . | nindent 10 }}
