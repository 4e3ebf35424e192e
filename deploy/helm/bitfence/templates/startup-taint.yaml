{{- with .Values.startupTaint -}}
{{- $metadata := include "bitfence.metadata" (dict "top" $ "name" "bitfence-startup-taint") -}}
# RBAC can only grant "patch" on whole Nodes. This limits an agent to one taint on its own Node.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ $metadata }}
spec:
  matchConstraints:
    resourceRules:
      - { apiGroups: [''], apiVersions: [v1], resources: [nodes], operations: [CREATE, UPDATE] }
  matchConditions:
    - name: by-an-agent
      expression: request.userInfo.username == 'system:serviceaccount:{{ $.Release.Namespace }}:bitfence'
  variables:
    # Compared as maps, so that fields which Kubernetes adds later are covered too.
    - { name: now, expression: dyn(object) }
    - { name: was, expression: dyn(oldObject) }
  validations:
    - message: an agent may change only the Node that its pod runs on
      reason: Forbidden
      expression: >-
        request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([]) == [object.metadata.name]
    - message: an agent may only lift the taint {{ . }}
      reason: Forbidden
      expression: >-
        variables.was.spec.?taints.orValue([]).exists(t, t.key == {{ quote . }}) &&
        variables.now.spec.?taints.orValue([]) == variables.was.spec.taints.filter(t, t.key != {{ quote . }}) &&
        ['metadata', 'spec'].all(part, [variables.now[part], variables.was[part]].all(side, side.all(field,
        field in ['taints', 'managedFields'] || variables.now[part][?field] == variables.was[part][?field])))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ $metadata }}
spec: { policyName: bitfence-startup-taint, validationActions: [Deny] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ $metadata }}
rules:
  - { apiGroups: [''], resources: [nodes], verbs: [patch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
{{ $metadata }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: bitfence-startup-taint }
{{ include "bitfence.subject" $ }}
{{- end }}
