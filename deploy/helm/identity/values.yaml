# Required. An image that you built from the project's Dockerfile, with its tag or digest.
image: ""
imagePullSecrets: []

# Required. The public URL of the HTTP port, which is the `iss` of JWTs.
issuer: ""

# The names of Secrets that exist already. The chart creates none.
secrets:
  # DATABASE_URL, ADMIN_DATABASE_URL, REDIS_URL, IDENTITY_MASTER_KEY, and any other secret setting.
  server: identity-server
  # For the Job alone: a privileged DATABASE_URL, IDENTITY_OWNER_PASSWORD, IDENTITY_APP_PASSWORD and IDENTITY_ADMIN_PASSWORD.
  bootstrap: identity-bootstrap
  # tls.crt and tls.key. Required, unless allowPlaintext is true.
  tls: ""

# Only for a cluster in which a service mesh encrypts the traffic.
allowPlaintext: false

# The networks that may read /metrics. With any, the pods get the prometheus.io annotations.
metricsNetworks: []

# Other settings that are not secret, such as IDENTITY_TRUSTED_PROXIES.
settings: {}

replicas: 2

# These apply to the servers and to the Job, as in a pod's spec. The service account must exist already.
serviceAccountName: ""
nodeSelector: {}
tolerations: []
affinity: {}

# These apply to the servers alone.
podAnnotations: {}

# How long a pod goes on serving after Kubernetes has begun to route calls away from it.
drainSeconds: 5

# For one worker. Multiply by IDENTITY_WORKERS.
resources:
  requests:
    cpu: "1"
    memory: 512Mi
  limits:
    memory: 2Gi
