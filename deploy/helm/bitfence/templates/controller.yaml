{{- if .Values.controller.enabled -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bitfence-controller
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "bitfence.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels:
      app.kubernetes.io/name: bitfence-controller
      app.kubernetes.io/instance: {{ .Release.Name | quote }}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: bitfence-controller
        app.kubernetes.io/instance: {{ .Release.Name | quote }}
        app.kubernetes.io/part-of: bitfence
    spec:
      serviceAccountName: bitfence-controller
      enableServiceLinks: false
      nodeSelector: { kubernetes.io/os: linux }
      tolerations: {{- include "bitfence.tolerations" (dict "top" . "own" .Values.controller.tolerations) | nindent 8 }}
      {{- include "bitfence.pullSecrets" . | trim | nindent 6 }}
      containers:
        - name: controller
          {{- include "bitfence.image" . | nindent 10 }}
          args:
            - controller
            - --namespace={{ .Release.Namespace }}
            - --geoblocking-namespace={{ include "bitfence.geoNamespaces" . }}
            - --admin-listen=:9643
            - --log-level={{ .Values.logLevel }}
            - --istio-namespace={{ .Values.istio.namespace }}
            - --istio-config={{ .Values.istio.config }}
            - --istio-gateway={{ .Values.istio.gateway }}
            {{- if .Values.ipAuth.enabled }}
            - {{ printf "--image=%s" (include "bitfence.imageName" .) | quote }}
            {{- range include "bitfence.siteFlags" . | fromJsonArray }}
            - {{ printf "--authz-flag=%s" . | quote }}
            {{- end }}
            {{- range .Values.ipAuth.flags }}
            - {{ printf "--authz-flag=%s" . | quote }}
            {{- end }}
            {{- end }}
            {{- if .Values.sites.enabled }}
            - --fabric-secret={{ .Values.sites.secret }}
            - --audit={{ .Values.audit }}
            {{- range include "bitfence.siteFlags" . | fromJsonArray }}
            - {{ quote . }}
            {{- end }}
            {{- end }}
            {{- range .Values.geoblocking.countryDatabase }}
            - {{ printf "--country-db=%s" . | quote }}
            {{- end }}
          {{- with include "bitfence.extraEnv" (dict "top" . "own" .Values.controller.extraEnv) }}
          env: {{- . | nindent 12 }}
          {{- end }}
          ports:
            - { name: admin, containerPort: 9643 }
            {{- if .Values.sites.enabled }}
            - { name: fabric, containerPort: 9644 }
            {{- end }}
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 20
            timeoutSeconds: 10
          resources: {{- toYaml .Values.controller.resources | nindent 12 }}
          {{- include "bitfence.unprivileged" . | nindent 10 }}
{{- end }}
