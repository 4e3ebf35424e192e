# The workloads for examples/policies.yaml. Each answers a connection with its own name.
apiVersion: v1
kind: Namespace
metadata: { name: shop }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: web, namespace: shop }
spec:
  selector: { matchLabels: { app: web } }
  template:
    metadata: { labels: { app: web } }
    spec:
      nodeSelector: { kubernetes.io/hostname: node-1 }
      terminationGracePeriodSeconds: 0
      containers:
        - name: web
          image: localhost/busybox:local
          command: [nc, -ll, -p, '443', -e, echo, hello from web]
          ports: [{ name: https, containerPort: 443 }]
          readinessProbe: { tcpSocket: { port: https }, periodSeconds: 2 }
---
apiVersion: v1
kind: Service
metadata: { name: web, namespace: shop }
spec: { selector: { app: web }, ports: [{ port: 443 }] }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: api, namespace: shop }
spec:
  selector: { matchLabels: { app: api } }
  template:
    metadata: { labels: { app: api } }
    spec:
      nodeSelector: { kubernetes.io/hostname: node-2 }
      terminationGracePeriodSeconds: 0
      containers:
        - name: api
          image: localhost/busybox:local
          command: [nc, -ll, -p, '8080', -e, echo, hello from api]
          ports: [{ name: http, containerPort: 8080 }]
          readinessProbe: { tcpSocket: { port: http }, periodSeconds: 2 }
---
apiVersion: v1
kind: Service
metadata: { name: api, namespace: shop }
spec: { selector: { app: api }, ports: [{ port: 8080 }] }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: db, namespace: shop }
spec:
  selector: { matchLabels: { app: db } }
  template:
    metadata: { labels: { app: db } }
    spec:
      nodeSelector: { kubernetes.io/hostname: node-2 }
      terminationGracePeriodSeconds: 0
      containers:
        - name: db
          image: localhost/busybox:local
          command: [nc, -ll, -p, '5432', -e, echo, hello from db]
          ports: [{ name: sql, containerPort: 5432 }]
          readinessProbe: { tcpSocket: { port: sql }, periodSeconds: 2 }
---
apiVersion: v1
kind: Service
metadata: { name: db, namespace: shop }
spec: { selector: { app: db }, ports: [{ port: 5432 }] }
