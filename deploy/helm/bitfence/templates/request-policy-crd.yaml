{{- /* The schema describes only what is safe from pruning: a principal that lost a misspelt or blank field would match more requests. */ -}}
{{- if .Values.requestPolicy.installCRD }}
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: requestpolicies.bitfence.dev
  labels: {{- include "bitfence.labels" . | nindent 4 }}
  annotations:
    # Deleting the CRD would delete every RequestPolicy.
    helm.sh/resource-policy: keep
spec:
  group: bitfence.dev
  scope: Cluster
  names: { kind: RequestPolicy, listKind: RequestPolicyList, plural: requestpolicies, singular: requestpolicy }
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources: { status: {} }
      additionalPrinterColumns:
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
        - { name: Description, type: string, jsonPath: .status.description }
      schema:
        openAPIV3Schema:
          description: Ordered rules, tokens and external authorizers for the HTTP requests to some hosts.
          type: object
          required: [spec]
          properties:
            spec:
              type: object
              x-kubernetes-preserve-unknown-fields: true
              required: [hosts]
              properties:
                hosts:
                  description: Such as app.example.com, or *.example.com. An exact name beats a wildcard.
                  type: array
                  minItems: 1
                  items: { type: string, pattern: '^(\*|(\*\.)?[^*/:\s]+|\[[0-9A-Fa-f:.]+\])$' }
                jwt:
                  description: As in Envoy Gateway's SecurityPolicy.
                  type: object
                  nullable: true
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    optional: { type: boolean }
                    failOpen: { type: boolean }
                    providers:
                      type: array
                      nullable: true
                      maxItems: 16
                      items:
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                        required: [name]
                        properties: { name: { type: string } }
                authorization:
                  description: >-
                    As in Envoy Gateway's SecurityPolicy, with the action Log and the principals
                    clientCertificates and workloads. The first rule that matches decides.
                  type: object
                  nullable: true
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    defaultAction: { type: string, enum: [Allow, Deny], default: Deny }
                    rules:
                      type: array
                      maxItems: 1024
                      items:
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                        required: [action, principal]
                        x-kubernetes-validations:
                          - { rule: '!has(self.cel)', message: cel is not supported }
                        properties:
                          name: { type: string, minLength: 1, maxLength: 253 }
                          action: { type: string, enum: [Allow, Deny, Log] }
                          cel: { type: string }
                          principal: { type: object, minProperties: 1, x-kubernetes-preserve-unknown-fields: true }
                authorizers:
                  description: As in Kyma's Istio resource, each with an optional operation to match. All must consent.
                  type: array
                  nullable: true
                  maxItems: 8
                  items:
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                    required: [name, service, port]
                    properties:
                      name: { type: string }
                      service: { type: string }
                      port: { x-kubernetes-int-or-string: true }
            status:
              type: object
              x-kubernetes-preserve-unknown-fields: true
{{- end }}
