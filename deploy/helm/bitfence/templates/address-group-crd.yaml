{{- /* Unknown fields are kept, so that the status can report them. If pruned, a misspelt "services" would select the whole list. */ -}}
{{- if .Values.accessPolicy.installCRD }}
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: addressgroups.bitfence.dev
  labels: {{- include "bitfence.labels" . | nindent 4 }}
  annotations:
    # Deleting the CRD would delete every AddressGroup.
    helm.sh/resource-policy: keep
spec:
  group: bitfence.dev
  scope: Cluster
  names: { kind: AddressGroup, listKind: AddressGroupList, plural: addressgroups, singular: addressgroup }
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources: { status: {} }
      additionalPrinterColumns:
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Prefixes, type: integer, jsonPath: .status.list.prefixes }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
        - { name: Description, type: string, jsonPath: .status.description }
      schema:
        openAPIV3Schema:
          description: An address list that AccessPolicies refer to by name.
          type: object
          required: [spec]
          properties:
            spec:
              type: object
              x-kubernetes-preserve-unknown-fields: true
              x-kubernetes-validations:
                - rule: has(self.configMap) != has(self.feed)
                  message: needs exactly one of configMap, feed
              properties:
                configMap:
                  description: A key of a ConfigMap in one of the namespaces for geoblocking.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  required: [namespace, name, key]
                  properties:
                    namespace: { type: string }
                    name: { type: string }
                    key: { type: string }
                feed:
                  description: A list that the controller downloads.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  required: [url]
                  properties:
                    url: { type: string, pattern: '^[Hh][Tt][Tt][Pp][Ss]?://' }
                    refreshInSeconds: { type: integer, minimum: 1, maximum: 604800, default: 3600 }
                services:
                  description: Of a cloud's list, only the entries of these services.
                  type: array
                  nullable: true
                  minItems: 1
                  items: { type: string }
                regions:
                  description: Of a cloud's list, only the entries in these regions.
                  type: array
                  nullable: true
                  minItems: 1
                  items: { type: string }
            status:
              type: object
              x-kubernetes-preserve-unknown-fields: true
{{- end }}
