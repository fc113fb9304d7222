# A session cluster for one job, which submit.yaml starts. See docs/go-live.md.
apiVersion: flink.apache.org/v1beta1
kind: FlinkDeployment
metadata:
  name: shadowprice
spec:
  image: flink:2.0.1-java17
  flinkVersion: v2_0
  serviceAccount: flink
  flinkConfiguration:
    high-availability.type: kubernetes
    high-availability.storageDir: file:///state/ha
    execution.checkpointing.dir: file:///state/checkpoints
    execution.checkpointing.savepoint-dir: file:///state/savepoints
    execution.checkpointing.num-retained: "3"
    # For 30 days, and not an hour, Flink knows why a job ended and where its state is.
    jobstore.expiration-time: "2592000"
    jobmanager.archive.fs.dir: file:///state/ended
    # A TaskManager's slots share one Python process, so more slots would not use more cores.
    taskmanager.numberOfTaskSlots: "1"
    # State is on the heap. Beam's classes come with the job, and its gRPC buffers are off the heap.
    taskmanager.memory.managed.fraction: "0.1"
    taskmanager.memory.jvm-metaspace.size: 512m
    taskmanager.memory.task.off-heap.size: 128m
    env.java.opts.all: >-
      --add-opens=java.base/java.io=ALL-UNNAMED
      --add-opens=java.base/java.lang=ALL-UNNAMED
      --add-opens=java.base/java.lang.invoke=ALL-UNNAMED
      --add-opens=java.base/java.lang.reflect=ALL-UNNAMED
      --add-opens=java.base/java.net=ALL-UNNAMED
      --add-opens=java.base/java.nio=ALL-UNNAMED
      --add-opens=java.base/java.text=ALL-UNNAMED
      --add-opens=java.base/java.time=ALL-UNNAMED
      --add-opens=java.base/java.util=ALL-UNNAMED
      --add-opens=java.base/java.util.concurrent=ALL-UNNAMED
      --add-opens=java.base/java.util.concurrent.atomic=ALL-UNNAMED
      --add-opens=java.base/java.util.concurrent.locks=ALL-UNNAMED
  podTemplate:
    spec:
      securityContext:
        runAsUser: 9999
        runAsNonRoot: true
        fsGroup: 9999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: flink-main-container
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          envFrom:
            - secretRef:
                name: shadowprice
          volumeMounts:
            - name: state
              mountPath: /state
            - name: tls
              mountPath: /etc/kafka
              readOnly: true
      volumes:
        - name: state
          persistentVolumeClaim:
            claimName: shadowprice-state
        - name: tls
          secret:
            secretName: shadowprice-tls
  jobManager:
    replicas: 2
    resource:
      cpu: 0.5
      memory: 2048m
  taskManager:
    resource:
      cpu: 1
      memory: 3072m
    podTemplate:
      spec:
        initContainers:
          # A sidecar: it is up before the TaskManager starts, and is restarted if it dies.
          - name: python-workers
            restartPolicy: Always
            image: YOUR_REGISTRY/shadowprice-worker:0.1.0
            args: [--worker_pool]
            securityContext:
              allowPrivilegeEscalation: false
              capabilities:
                drop: [ALL]
            startupProbe:
              tcpSocket:
                port: 50000
              periodSeconds: 2
              failureThreshold: 60
            resources:
              requests:
                cpu: "1"
                memory: 1536Mi
              limits:
                memory: 1536Mi
            envFrom:
              - secretRef:
                  name: shadowprice
            volumeMounts:
              - name: state
                mountPath: /state
              - name: tls
                mountPath: /etc/kafka
                readOnly: true
---
# Flink's REST interface and Beam's worker pool run code for any caller, with no authentication.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: shadowprice
spec:
  podSelector:
    matchLabels:
      app: shadowprice
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app: shadowprice
    - from:
        - podSelector:
            matchLabels:
              app: shadowprice-submit
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: your-operator-namespace
          podSelector:
            matchLabels:
              app.kubernetes.io/name: flink-kubernetes-operator
      ports:
        - port: 8081
