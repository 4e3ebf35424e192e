{{- /* What the ip-auth Deployment needs. The controller creates the Deployment itself. */ -}}
{{- if and .Values.controller.enabled .Values.ipAuth.enabled -}}
{{- $namespaces := splitList "," (include "bitfence.geoNamespaces" .) -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-ip-auth") }}
rules:
  - apiGroups: [geoblocking.kyma-project.io]
    resources: [geoblockings]
    verbs: [list, watch]
  - apiGroups: [bitfence.dev]
    resources: [requestpolicies]
    verbs: [list, watch]
  # Pods and Services are watched only while a rule names workloads.
  - apiGroups: ['']
    resources: [nodes, pods, services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-ip-auth") }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: bitfence-ip-auth }
subjects:
  {{- range $namespaces }}
  - { kind: ServiceAccount, name: ip-auth, namespace: {{ . | quote }} }
  {{- end }}
{{- range $namespaces }}
---
apiVersion: v1
kind: ServiceAccount
{{ include "bitfence.metadata" (dict "top" $ "name" "ip-auth" "namespace" .) }}
{{- include "bitfence.pullSecrets" $ }}
{{- end }}
---
# Whoever may write a Deployment can run anything, as any ServiceAccount of its namespace. This
# policy restricts the controller to the ip-auth Deployment.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-ip-auth") }}
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [apps]
        apiVersions: [v1]
        resources: [deployments]
        resourceNames: [ip-auth]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: by-bitfence
      expression: request.userInfo.username.startsWith('system:serviceaccount:{{ .Release.Namespace }}:bitfence-')
  variables:
    - { name: pod, expression: object.spec.template.spec }
  validations:
    - message: ip-auth runs as its own account, apart from the node
      expression: >-
        variables.pod.?serviceAccountName.orValue('') == 'ip-auth' && !has(variables.pod.initContainers) &&
        !has(variables.pod.hostNetwork) && !has(variables.pod.hostPID) && !has(variables.pod.hostIPC)
    - message: ip-auth runs "bitfence authz" alone, without privileges
      expression: >-
        variables.pod.containers.all(c, c.image == {{ include "bitfence.imageName" . | quote }} &&
        c.args[0] == 'authz' && !has(c.command) &&
        c.?env.orValue([]).all(e, e.name in ['HTTPS_PROXY', 'HTTP_PROXY', 'NO_PROXY'] && !has(e.valueFrom)) &&
        !has(c.envFrom) && !has(c.lifecycle) && !has(c.startupProbe) && has(c.readinessProbe.httpGet) &&
        has(c.livenessProbe.httpGet) && !c.securityContext.allowPrivilegeEscalation &&
        !has(c.securityContext.capabilities.add))
    - message: ip-auth mounts only the Secrets that the chart's geoblocking.secrets names
      expression: >-
        variables.pod.?volumes.orValue([]).all(v, v.secret.secretName in {{ toJson .Values.geoblocking.secrets }})
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-ip-auth") }}
spec: { policyName: bitfence-ip-auth, validationActions: [Deny] }
{{- end }}
