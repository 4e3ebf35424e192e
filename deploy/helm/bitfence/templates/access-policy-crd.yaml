{{- /* Unknown fields and nulls are kept, so that the status can report them. If pruned, a misspelt or blank "peers" would match everyone. */ -}}
{{- define "bitfence.selectorSchema" -}}
type: object
x-kubernetes-preserve-unknown-fields: true
properties:
  matchLabels: { type: object, nullable: true, additionalProperties: { type: string, nullable: true } }
  matchExpressions:
    type: array
    nullable: true
    items:
      type: object
      x-kubernetes-preserve-unknown-fields: true
      required: [key, operator]
      properties:
        key: { type: string }
        operator: { type: string, enum: [In, NotIn, Exists, DoesNotExist] }
        values: { type: array, items: { type: string } }
{{- end -}}

{{- define "bitfence.directionSchema" -}}
description: The first rule that matches decides. A direction that is absent is not touched.
type: object
x-kubernetes-preserve-unknown-fields: true
x-kubernetes-validations:
  - rule: "!has(self.rules) || size(self.rules) < 1024 || self.defaultAction == 'Next'"
    message: with the default, that is more than 1024 rules
properties:
  defaultAction:
    description: For what no rule decides. Next goes on to the next policy.
    type: string
    enum: [Deny, Allow, Next]
    default: Deny
  rules:
    type: array
    maxItems: 1024
    items:
      type: object
      x-kubernetes-preserve-unknown-fields: true
      required: [action]
      {{- if eq . "egress" }}
      # Only a rule that allows or logs can have domain names.
      anyOf:
        - properties: { action: { enum: [Allow, Log] } }
        - properties: { peers: { items: { properties: { domainNames: { maxItems: 0 } } } } }
      {{- end }}
      properties:
        name: { type: string, maxLength: 100 }
        action:
          description: Allow and Deny are final. Pass skips all other AccessPolicies. Log reports and goes on.
          type: string
          enum: [Allow, Deny, Pass, Log]
        peers:
          description: Any one of them must match. Absent means everyone.
          type: array
          nullable: true
          minItems: 1
          items:
            type: object
            x-kubernetes-preserve-unknown-fields: true
            minProperties: 1
            maxProperties: 1
            properties:
              addressGroups:
                description: The names of AddressGroups.
                type: array
                minItems: 1
                items: { type: string }
              apiServer:
                description: Write {}. The backends of the Service default/kubernetes; on egress, only on their own ports.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              cidrs:
                type: array
                minItems: 1
                items: { type: string, format: cidr }
              countries:
                description: ISO 3166 codes. Write "NO" in quotes.
                type: array
                minItems: 1
                items: { type: string, pattern: '^[A-Za-z]{2}$' }
              domainNames:
                description: For egress rules that Allow or Log. Each is a name, or "*." and a domain.
                type: array
                {{ if eq . "egress" }}minItems: 1{{ else }}maxItems: 0{{ end }}
                items: { type: string, maxLength: 254, pattern: '^(\*\.)?([\w-]{1,63}\.)*[A-Za-z][\w-]{0,62}\.?$' }
              workloads:
                description: A selector over attributes, such as k8s:ns, k8s:sa and k8s:label:NAME.
                {{- include "bitfence.selectorSchema" . | nindent 16 }}
        ports:
          description: As in NetworkPolicy. Absent means every port of every protocol.
          type: array
          items:
            type: object
            x-kubernetes-preserve-unknown-fields: true
            properties:
              protocol: { type: string, enum: [TCP, UDP, SCTP] }
              port: { x-kubernetes-int-or-string: true, minimum: 1, maximum: 65535, pattern: '[a-z]' }
              endPort: { type: integer, minimum: 1, maximum: 65535 }
{{- end -}}

{{- if .Values.accessPolicy.installCRD }}
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: accesspolicies.bitfence.dev
  labels: {{- include "bitfence.labels" . | nindent 4 }}
  annotations:
    # Deleting the CRD would delete every AccessPolicy.
    helm.sh/resource-policy: keep
spec:
  group: bitfence.dev
  scope: Cluster
  names: { kind: AccessPolicy, listKind: AccessPolicyList, plural: accesspolicies, singular: accesspolicy }
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources: { status: {} }
      additionalPrinterColumns:
        - { name: Priority, type: integer, jsonPath: .spec.priority }
        - { name: Mode, type: string, jsonPath: .spec.mode }
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
        - { name: Description, type: string, jsonPath: .status.description }
      schema:
        openAPIV3Schema:
          description: Ordered rules for workloads or nodes, which come before every other policy.
          type: object
          required: [spec]
          properties:
            spec:
              type: object
              x-kubernetes-preserve-unknown-fields: true
              required: [subject]
              x-kubernetes-validations:
                - rule: '!has(self.egress) || !has(self.subject.nodes)'
                  message: a policy for nodes has ingress only
              properties:
                priority:
                  description: Lower comes first; ties go by name.
                  type: integer
                  minimum: 0
                  maximum: 1000000
                  default: 1000
                mode:
                  description: Audit reports what the policy would drop, and changes no verdict.
                  type: string
                  enum: [Enforce, Audit]
                  default: Enforce
                subject:
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  minProperties: 1
                  maxProperties: 1
                  properties:
                    workloads:
                      description: A selector over attributes, such as k8s:ns, k8s:sa and k8s:label:NAME.
                      {{- include "bitfence.selectorSchema" . | nindent 22 }}
                    nodes:
                      description: A selector over the labels of nodes.
                      {{- include "bitfence.selectorSchema" . | nindent 22 }}
                ingress: {{- include "bitfence.directionSchema" "ingress" | nindent 18 }}
                egress: {{- include "bitfence.directionSchema" "egress" | nindent 18 }}
                sourceRanges:
                  description: CIDRs from which the pods may send, besides their own addresses. The subject must name its namespaces with k8s:ns.
                  type: array
                  minItems: 1
                  items: { type: string, format: cidr }
            status:
              type: object
              x-kubernetes-preserve-unknown-fields: true
{{- end }}
