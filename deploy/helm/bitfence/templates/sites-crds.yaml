{{- /* Takes "top", "kind" and "scope". The caller appends the printer columns. */ -}}
{{- define "bitfence.siteKind" -}}
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: {{ lower .kind }}s.bitfence.dev
  labels: {{- include "bitfence.labels" .top | nindent 4 }}
  annotations:
    # Deleting the CRD would delete every {{ .kind }}.
    helm.sh/resource-policy: keep
spec:
  group: bitfence.dev
  scope: {{ .scope }}
  names: { kind: {{ .kind }}, listKind: {{ .kind }}List, plural: {{ lower .kind }}s, singular: {{ lower .kind }} }
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources: { status: {} }
      additionalPrinterColumns:
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
{{- end -}}

{{- $label := "{ type: string, maxLength: 63, pattern: '^[a-z0-9]([a-z0-9-]*[a-z0-9])?$' }" -}}
{{- $open := "{ type: object, x-kubernetes-preserve-unknown-fields: true }" -}}
{{- if and .Values.sites.enabled .Values.sites.installCRDs -}}
{{ include "bitfence.siteKind" (dict "top" . "kind" "Peer" "scope" "Cluster") }}
        - { name: Connection, type: string, jsonPath: .status.connection }
        - { name: Workloads, type: integer, jsonPath: .status.workloads }
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Description, type: string, jsonPath: .status.description }
      schema:
        openAPIV3Schema:
          description: Another site of the fabric. Its name is the first DNS name in that site's certificate.
          type: object
          required: [spec]
          properties:
            metadata: { type: object, properties: { name: {{ $label }} } }
            spec:
              type: object
              required: [endpoint, ranges]
              properties:
                endpoint:
                  description: HOST:PORT of its controllers.
                  type: string
                  maxLength: 260
                  pattern: '^([A-Za-z0-9.-]+|\[[A-Fa-f0-9:]+\]):([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])$'
                ranges:
                  description: Where its pods are. It is believed about no other address.
                  type: array
                  minItems: 1
                  maxItems: 256
                  items: { type: string, format: cidr }
                site:
                  description: The site:location, site:environment and cl:site:NAME of its workloads.
                  type: object
                  properties:
                    location: { type: string }
                    environment: { type: string }
                    attributes:
                      type: object
                      maxProperties: 64
                      additionalProperties: { type: string }
                      x-kubernetes-validations:
                        - rule: self.all(name, name.matches('^([a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?/)?[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?$'))
                          message: an attribute is named like a label, without cl:site
                timeoutSeconds:
                  description: After this much silence, Imports stop using it.
                  type: integer
                  minimum: 3
                  maximum: 86400
                  default: 15
                expirySeconds:
                  description: After this much, its workloads are forgotten.
                  type: integer
                  minimum: 10
                  maximum: 86400
                  default: 300
            status: {{ $open }}
---
{{ include "bitfence.siteKind" (dict "top" . "kind" "PeerSlice" "scope" "Cluster") }}
        - { name: Peer, type: string, jsonPath: .spec.peer }
      schema:
        openAPIV3Schema:
          description: Some of a Peer's workloads. The controller writes it, and agents read it.
          type: object
          required: [spec]
          properties:
            spec:
              type: object
              required: [peer]
              properties:
                peer: {{ $label }}
                workloads: { type: array, items: {{ $open }} }
---
{{ include "bitfence.siteKind" (dict "top" . "kind" "Export" "scope" "Namespaced") }}
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Description, type: string, jsonPath: .status.description }
      schema:
        openAPIV3Schema:
          description: Offers the Service of the same name to the other sites.
          type: object
          properties:
            spec: { type: object }
            status: {{ $open }}
---
{{ include "bitfence.siteKind" (dict "top" . "kind" "Import" "scope" "Namespaced") }}
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Description, type: string, jsonPath: .status.description }
      schema:
        openAPIV3Schema:
          description: Becomes a Service of the same name, whose backends are in other sites.
          type: object
          required: [spec]
          properties:
            metadata:
              type: object
              properties:
                name: { type: string, maxLength: 63, pattern: '^[a-z]([a-z0-9-]*[a-z0-9])?$' }
            spec:
              type: object
              required: [sources, ports]
              properties:
                export:
                  description: What it is called in those sites. Each field defaults to the Import's own.
                  type: object
                  properties: { namespace: {{ $label }}, name: {{ $label }} }
                sources:
                  type: array
                  minItems: 1
                  maxItems: 256
                  items: { type: object, required: [peer], properties: { peer: {{ $label }} } }
                ports:
                  description: Those of the exported Service that are wanted.
                  type: array
                  minItems: 1
                  maxItems: 100
                  items:
                    type: object
                    required: [port]
                    properties:
                      name: {{ $label }}
                      protocol: { type: string, enum: [TCP, UDP, SCTP] }
                      port: { type: integer, minimum: 1, maximum: 65535 }
                balancing:
                  type: object
                  x-kubernetes-validations:
                    - rule: has(self.attribute) == (self.mode == 'SameAttribute')
                      message: attribute goes with mode SameAttribute, and each needs the other
                  properties:
                    mode: { type: string, enum: [All, Failover, SameAttribute], default: All }
                    attribute: { description: 'Such as site:location.', type: string }
                clients:
                  description: A source is left out if policy keeps all of these from it. By default, the Import's namespace.
                  {{- include "bitfence.selectorSchema" . | nindent 18 }}
            status: {{ $open }}
{{- end }}
