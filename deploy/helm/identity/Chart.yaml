apiVersion: v2
name: identity
description: foundation-identity, on your own Postgres and Redis
version: 0.2.0
kubeVersion: ">=1.25.0-0"
