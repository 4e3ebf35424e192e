{{- define "bitfence.selector" -}}
app.kubernetes.io/name: bitfence
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "bitfence.labels" -}}
{{ include "bitfence.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* Takes "top", "name" and, unless the object is cluster-scoped, "namespace". */}}
{{- define "bitfence.metadata" -}}
metadata:
  name: {{ .name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "bitfence.labels" .top | nindent 4 }}
{{- end }}

{{- define "bitfence.geoNamespaces" -}}
{{ .Values.geoblocking.namespaces | default (list .Release.Namespace) | join "," }}
{{- end }}

{{/* The ConfigMaps of the geoblocking cache: its index, and its two sets of shards. */}}
{{- define "bitfence.cacheNames" -}}
[ip-range-list-cache{{ range $bank := list "a" "b" }}{{ range until 32 }}, ip-range-list-cache-{{ $bank }}{{ . }}{{ end }}{{ end }}]
{{- end }}

{{/* The site's flags, as a JSON list. */}}
{{- define "bitfence.siteFlags" -}}
{{- $site := .Values.site }}
{{- $flags := list }}
{{- range $flag, $value := dict "fabric" $site.fabric "site-name" $site.name "site-location" $site.location "site-environment" $site.environment }}
{{- if $value }}{{ $flags = append $flags (printf "--%s=%s" $flag $value) }}{{ end }}
{{- end }}
{{- range $name, $value := $site.attributes }}
{{- $flags = append $flags (printf "--site-attribute=%s=%s" $name $value) }}
{{- end }}
{{- toJson $flags }}
{{- end }}

{{/* Takes "top" and "own". Proxy variables come last, to expand a KUBERNETES_SERVICE_HOST in "own". */}}
{{- define "bitfence.extraEnv" -}}
{{- $all := .own | default list }}
{{- $proxy := .top.Values.proxy | default dict }}
{{- if or $proxy.httpsProxy $proxy.httpProxy }}
{{- $direct := list "$(KUBERNETES_SERVICE_HOST)" ".svc" ".cluster.local" $proxy.noProxy | compact | join "," }}
{{- range $name, $value := dict "HTTPS_PROXY" $proxy.httpsProxy "HTTP_PROXY" $proxy.httpProxy "NO_PROXY" $direct }}
{{- if $value }}{{ $all = append $all (dict "name" $name "value" $value) }}{{ end }}
{{- end }}
{{- end }}
{{- with $all }}{{ toYaml . }}{{ end }}
{{- end }}

{{- define "bitfence.unprivileged" -}}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  runAsNonRoot: true
  runAsUser: 65534
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }
  seccompProfile: { type: RuntimeDefault }
{{- end }}

{{- define "bitfence.imageName" -}}
{{ printf "%s:%v" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) }}
{{- end }}

{{- define "bitfence.image" -}}
image: {{ include "bitfence.imageName" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{/* Takes "top" and "own". On a new cluster, every node has the start-up taint. */}}
{{- define "bitfence.tolerations" -}}
{{- $all := .own | default list }}
{{- with .top.Values.startupTaint }}{{ $all = append $all (dict "key" . "operator" "Exists") }}{{ end }}
{{- toYaml $all }}
{{- end }}

{{/* On the host network a pod needs no CNI plugin, so it can start while the agent is down. */}}
{{- define "bitfence.placement" -}}
hostNetwork: true
enableServiceLinks: false
priorityClassName: {{ .Values.priorityClassName | quote }}
nodeSelector: {{- toYaml .Values.nodeSelector | nindent 2 }}
tolerations: {{- include "bitfence.tolerations" (dict "top" . "own" .Values.tolerations) | nindent 2 }}
{{- include "bitfence.pullSecrets" . }}
{{- end }}

{{- define "bitfence.pullSecrets" -}}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "bitfence.probe" -}}
port: admin
{{- if eq .Values.admin.bind "loopback" }}
host: 127.0.0.1
{{- end }}
{{- end }}
