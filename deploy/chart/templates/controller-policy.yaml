# Whoever may change the image of a router's pod is root on its node, and RBAC cannot narrow `patch` to a field.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: nodeway-controller
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [UPDATE, DELETE]}
  matchConditions:
    - name: by-the-controller
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:nodeway-controller'
  validations:
    - message: Nodeway's controller may only annotate a pod, and change the owners of one that is terminating
      expression: >-
        request.operation == 'UPDATE'
        && object.spec == oldObject.spec
        && object.metadata.labels == oldObject.metadata.labels
        && (has(oldObject.metadata.deletionTimestamp)
        || object.metadata.ownerReferences == oldObject.metadata.ownerReferences)
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: nodeway-controller
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
spec:
  policyName: nodeway-controller
  validationActions: [Deny]
