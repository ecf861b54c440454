{{- $tls := .Values.secrets.tls }}
{{- if not (or $tls .Values.allowPlaintext) }}
{{- fail "set secrets.tls, or set allowPlaintext if a service mesh encrypts the traffic" }}
{{- end }}
{{- $scheme := empty $tls | ternary "HTTP" "HTTPS" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "identity.serverLabels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "identity.serverLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "identity.serverLabels" . | nindent 8 }}
      {{- $scraping := dict "prometheus.io/scrape" "true" "prometheus.io/scheme" (lower $scheme) "prometheus.io/port" "8080" "prometheus.io/path" "/metrics" }}
      {{- with merge (dict) .Values.podAnnotations (empty .Values.metricsNetworks | ternary (dict) $scraping) }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      {{- include "identity.pod" . | nindent 6 }}
      # After SIGTERM, the server gives its workers 15 s.
      terminationGracePeriodSeconds: {{ add .Values.drainSeconds 20 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "identity.serverLabels" . | nindent 14 }}
      containers:
        - name: server
          {{- include "identity.container" . | nindent 10 }}
          args: [serve]
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: http, containerPort: 8080}
          envFrom:
            - secretRef: {name: {{ quote .Values.secrets.server }}}
          env:
            {{- include "identity.requiredKeys" (list .Values.secrets.server "DATABASE_URL" "ADMIN_DATABASE_URL" "REDIS_URL" "IDENTITY_MASTER_KEY") | trim | nindent 12 }}
            {{- include "identity.settings" . | trim | nindent 12 }}
            {{- if $tls }}
            - {name: IDENTITY_TLS_CERT_FILE, value: /etc/identity/tls/tls.crt}
            - {name: IDENTITY_TLS_KEY_FILE, value: /etc/identity/tls/tls.key}
            {{- else }}
            - {name: IDENTITY_ALLOW_PLAINTEXT, value: "true"}
            {{- end }}
            {{- with .Values.metricsNetworks }}
            - {name: IDENTITY_METRICS_NETWORKS, value: {{ join "," . | quote }}}
            {{- end }}
          startupProbe:
            httpGet: {path: /live, port: http, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 45
          # It waits longer than the supervisor takes to replace one stuck worker.
          livenessProbe:
            httpGet: {path: /live, port: http, scheme: {{ $scheme }}}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 5
          readinessProbe:
            httpGet: {path: /health, port: http, scheme: {{ $scheme }}}
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 2
          lifecycle:
            preStop:
              exec: {command: [sleep, {{ quote .Values.drainSeconds }}]}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
            - {name: secrets, mountPath: /etc/identity/secrets, readOnly: true}
            {{- if $tls }}
            - {name: tls, mountPath: /etc/identity/tls, readOnly: true}
            {{- end }}
      volumes:
        - {name: data, emptyDir: {medium: Memory}}
        - {name: tmp, emptyDir: {}}
        - {name: secrets, secret: {secretName: {{ quote .Values.secrets.server }}, defaultMode: 0440}}
        {{- if $tls }}
        - {name: tls, secret: {secretName: {{ quote $tls }}, defaultMode: 0440}}
        {{- end }}
