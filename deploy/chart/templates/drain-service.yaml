# A pod's preStop hook calls /wait here, and is answered once the pod's last session has ended.
apiVersion: v1
kind: Service
metadata:
  name: nodeway-drain
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
spec:
  # Every replica answers, whether or not it leads.
  selector:
    {{- include "nodeway.controller.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 80, targetPort: drain}
