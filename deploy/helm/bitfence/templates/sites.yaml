{{- if .Values.sites.enabled -}}
{{- if not (and .Values.controller.enabled .Values.site.name) }}
{{- fail "sites.enabled needs controller.enabled and site.name" }}
{{- end -}}
apiVersion: v1
kind: Service
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-fabric" "namespace" .Release.Namespace) }}
  {{- with .Values.sites.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.sites.service.type }}
  selector:
    app.kubernetes.io/name: bitfence-controller
    app.kubernetes.io/instance: {{ .Release.Name | quote }}
  ports:
    - { name: fabric, port: 9644, targetPort: fabric }
---
{{ include "bitfence.controllerRole" (dict "top" . "name" "bitfence-sites" "namespace" .Release.Namespace) }}
rules:
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: [{{ .Values.sites.secret | quote }}]
    verbs: [list, watch]
---
{{ include "bitfence.controllerRole" (dict "top" . "name" "bitfence-sites") }}
rules:
  # The workloads that the controller publishes, and the policies that select an Import's sources.
  - apiGroups: ['']
    resources: [namespaces, nodes, pods]
    verbs: [list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [list, watch]
  - apiGroups: [policy.networking.k8s.io]
    resources: [clusternetworkpolicies, adminnetworkpolicies, baselineadminnetworkpolicies]
    verbs: [list, watch]
  - apiGroups: [bitfence.dev]
    resources: [peers, exports, imports]
    verbs: [list, watch]
  - apiGroups: [bitfence.dev]
    resources: [peers/status, exports/status, imports/status]
    verbs: [patch]
  {{- range $group, $resource := dict "" "services" "discovery.k8s.io" "endpointslices" "bitfence.dev" "peerslices" }}
  - apiGroups: [{{ $group | quote }}]
    resources: [{{ $resource }}]
    verbs: [get, list, watch, create, patch, delete]
  {{- end }}
---
# Stops the controller from changing a Service or EndpointSlice that does not belong to an Import.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-imports") }}
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: ['', discovery.k8s.io]
        apiVersions: [v1]
        resources: [services, endpointslices]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    - name: by-bitfence
      expression: request.userInfo.username.startsWith('system:serviceaccount:{{ .Release.Namespace }}:bitfence-')
    {{- if .Values.ipAuth.enabled }}
    - name: not-ip-auth
      expression: >-
        !(request.resource.resource == 'services' && request.name == 'ip-auth' &&
        request.namespace in {{ splitList "," (include "bitfence.geoNamespaces" .) | toJson }})
    {{- end }}
  validations:
    - message: bitfence writes only the Services and EndpointSlices of Imports
      expression: >-
        [object, oldObject].all(o, o == null || 'bitfence.dev/import' in o.metadata.?labels.orValue({})) ||
        (request.operation == 'DELETE' && request.name == 'ip-auth')
    - message: an Import's Service has a cluster IP alone
      expression: >-
        object == null || request.resource.resource != 'services' ||
        (object.spec.type == 'ClusterIP' && !has(object.spec.externalIPs))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "bitfence.metadata" (dict "top" . "name" "bitfence-imports") }}
spec: { policyName: bitfence-imports, validationActions: [Deny] }
{{- end }}
