{{- /* For default-deny. The agents and the uninstall Job use the host network, so NetworkPolicy does not apply to them. */ -}}
{{- /* "helm upgrade --reuse-values" from an earlier release has no such values, and must not widen anything. */ -}}
{{- $given := .Values.networkPolicy | default dict -}}
{{- if and .Values.controller.enabled (dig "enabled" false $given) -}}
{{- $homes := ternary (splitList "," (include "bitfence.geoNamespaces" .)) list .Values.ipAuth.enabled -}}
{{- range prepend $homes .Release.Namespace | uniq }}
{{- $names := concat (ternary (list "bitfence-controller") list (eq . $.Release.Namespace)) (ternary (list "ip-auth") list (has . $homes)) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "bitfence.metadata" (dict "top" $ "name" "bitfence" "namespace" .) }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/part-of: bitfence }
    matchExpressions:
      - { key: app.kubernetes.io/name, operator: In, values: {{ toJson $names }} }
  policyTypes: [Ingress, Egress]
  ingress: {{ dig "ingress" (list dict) $given | toJson }}
  egress: {{ dig "egress" (list dict) $given | toJson }}
{{- end }}
{{- end }}
