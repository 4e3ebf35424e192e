{{- if .Values.geoblocking.installCRD }}
{{- /* A template, since Helm never upgrades what is in crds/. */ -}}
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: geoblockings.geoblocking.kyma-project.io
  labels: {{- include "bitfence.labels" . | nindent 4 }}
  annotations:
    # Deleting the CRD would delete every GeoBlocking.
    helm.sh/resource-policy: keep
spec:
  group: geoblocking.kyma-project.io
  scope: Namespaced
  names: { kind: GeoBlocking, listKind: GeoBlockingList, plural: geoblockings, singular: geoblocking }
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources: { status: {} }
      additionalPrinterColumns:
        - { name: Mode, type: string, jsonPath: .spec.mode }
        - { name: State, type: string, jsonPath: .status.state }
        - { name: Ready, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].status' }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
        - { name: Description, type: string, jsonPath: .status.description }
      schema:
        openAPIV3Schema:
          description: Stops connections that come into the cluster from listed addresses.
          type: object
          required: [spec]
          properties:
            spec:
              type: object
              # A pruned field would silently block nothing. The status reports unknown fields.
              x-kubernetes-preserve-unknown-fields: true
              properties:
                mode:
                  description: Audit counts and reports what would be blocked, and blocks nothing.
                  type: string
                  enum: [Enforce, Audit]
                  default: Enforce
                ipRange:
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    configMap:
                      description: A ConfigMap in this namespace, with the keys "block" and "allow".
                      type: string
                countries:
                  description: >-
                    "block" or "allow" (only these), as a list of ISO 3166 codes. Write "NO" in quotes.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                feeds:
                  description: Lists to download, each with name, url, action (Block or Allow) and refreshInSeconds.
                  type: array
                  items: { type: object, x-kubernetes-preserve-unknown-fields: true }
                gbService:
                  description: A list service, with secret, tokenUrl, ipRange and events.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                trustedProxies:
                  description: CIDRs of the forwarded-for hops that the authorizer does not judge.
                  type: array
                  items: { type: string }
            status:
              type: object
              x-kubernetes-preserve-unknown-fields: true
{{- end }}
