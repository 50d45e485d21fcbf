apiVersion: v2
name: nodeway
description: A node-local L7 router for Kubernetes, with Gateway API routes and sessions through eBPF and no sidecar
type: application
version: 0.1.0
appVersion: 0.1.0
# The first release with the appArmorProfile field.
kubeVersion: ">=1.30.0-0"
keywords: [gateway-api, ebpf, proxy]
