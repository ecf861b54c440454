{{- define "identity.labels" -}}
app.kubernetes.io/name: identity
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* The Job's pod must not match this, or the Services would send it calls. */}}
{{- define "identity.serverLabels" -}}
{{ include "identity.labels" . }}
app.kubernetes.io/component: server
{{- end }}

{{- define "identity.pod" -}}
automountServiceAccountToken: false
# A Service named identity would otherwise set variables that look like this server's settings.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
{{- range $name, $value := pick .Values "serviceAccountName" "nodeSelector" "tolerations" "affinity" }}
{{- if $value }}
{{ $name }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- with .Values.imagePullSecrets }}
imagePullSecrets:
{{- range . }}
  - name: {{ quote . }}
{{- end }}
{{- end }}
{{- end }}

{{- define "identity.container" -}}
image: {{ required "set image to one that you built from the Dockerfile" .Values.image | quote }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* Takes a Secret's name, then keys. A pod whose Secret lacks one does not start, where it would otherwise run embedded stores. */}}
{{- define "identity.requiredKeys" -}}
{{- $secret := first . }}
{{- range rest . }}
- name: {{ . }}
  valueFrom:
    secretKeyRef: {name: {{ quote $secret }}, key: {{ . }}}
{{- end }}
{{- end }}

{{- define "identity.settings" -}}
{{- $own := list "IDENTITY_ISSUER" "IDENTITY_LISTEN" "IDENTITY_HTTP_LISTEN" "IDENTITY_DATA_DIR" "IDENTITY_ALLOW_PLAINTEXT" "IDENTITY_METRICS_NETWORKS" "IDENTITY_TLS_CERT_FILE" "IDENTITY_TLS_KEY_FILE" }}
- {name: IDENTITY_ISSUER, value: {{ required "set issuer to the public URL of the HTTP port" .Values.issuer | quote }}}
{{- range $name, $value := .Values.settings }}
{{- if regexMatch "(DATABASE_URL|REDIS_URL|MASTER_KEY|PASSWORD|SECRET|SECRET_ACCESS_KEY)$" $name }}
{{- fail (printf "settings.%s is secret. Put it in the Secret that secrets.server names" $name) }}
{{- end }}
{{- if has $name $own }}
{{- fail (printf "settings.%s is set by the chart. See values.yaml" $name) }}
{{- end }}
{{- /* Helm would write 1000000 as 1e+06. */}}
- {name: {{ quote $name }}, value: {{ kindIs "string" $value | ternary $value (toJson $value) | quote }}}
{{- end }}
{{- end }}
