//! Every property of Ignite 2.x that has no equivalent here, by class. A test holds the manual to these tables.

use crate::bean::Rule::{self, Ignore, Refuse, RefuseIf};

pub const NO_ENCRYPTION: &str = "there is no encryption, so the data would be stored in the clear";
pub const CLIENTS_SHUT_OUT: &str = "the client port cannot be closed, so it would serve those whom the file shuts out";
pub const COPIES_APART: &str =
    "the copies of a partition could share the failure that this guards against; take it out and give each node --zone";
pub const CLIENTS_REGISTER_TYPES: &str = "clients register their own types";
pub const CLIENTS_SHAPE_STRUCTURES: &str = "the client that creates a structure gives its settings";
pub const NOT_SHARED: &str = "a finder always works the same way";
pub const KEYS_FROM_VARIABLES: &str = "keys and region come from the AWS_* variables";

const NO_TLS: &str = "there is no TLS, so the traffic would be in the clear";
const NO_AUTHENTICATION: &str = "there is no authentication, so whoever reaches a port would be let in";
const NO_STORE: &str = "there are no external stores, so the database would never be read or written";
const NO_PLUGINS: &str = "no Java code runs here, and a plugin may be what guards the data";
const NO_JAVA: &str = "no Java code runs here";
const NO_QUERY_LOG: &str = "queries are not logged; SYS.SQL_QUERIES shows those that run";
const SCHEMAS: &str = "a schema exists while a cache is in it";
const THREADS: &str = "a node has one thread for each core";
const METRICS: &str = "metrics are always served, on the admin port";
const NETWORK: &str = "a node has its own timeouts, buffers and limits";
const MEMBERSHIP: &str = "a majority of the nodes decides who is a member, with timeouts of its own";
const ENGINE: &str = "it tunes Ignite's storage engine, and this is another";
const ADVERTISE: &str = "use --advertise-host and --advertise-client";

pub const NODE: &[Rule] = &[
    RefuseIf(true, "authenticationEnabled", NO_AUTHENTICATION),
    Refuse("sslContextFactory", NO_TLS),
    Refuse("pluginConfigurations pluginProviders", NO_PLUGINS),
    Refuse("cacheStoreSessionListenerFactories", NO_STORE),
    RefuseIf(true, "clientMode daemon", "this would be a server, and take a share of the data; use a thin client"),
    Refuse(
        "memoryConfiguration persistentStoreConfiguration",
        "it predates Ignite 2.3 and is not read, so data would not be kept as it says; use dataStorageConfiguration",
    ),
    Refuse(
        "odbcConfiguration sqlConnectorConfiguration",
        "it predates Ignite 2.3 and is not read, so another port would be open; use clientConnectorConfiguration",
    ),
    Ignore("igniteInstanceName gridName nodeId", "a node is known by its consistent id"),
    Ignore("userAttributes includeProperties", "a node has no attributes but its --zone"),
    Ignore("gridLogger", "the log goes to standard error; see --log-level and --log-format"),
    Ignore("addressResolver", ADVERTISE),
    Ignore("includeEventTypes eventStorageSpi localEventListeners", "there are no events but continuous queries"),
    Ignore("snapshotPath", "`firesteel snapshot` is told where a snapshot goes"),
    Ignore("shutdownPolicy", "a stopping node always hands its partitions over, within --shutdown-timeout"),
    Ignore("autoActivationEnabled", "a persistent cluster returns in the state that it had"),
    Ignore(
        "rebalanceBatchSize rebalanceBatchesPrefetchCount rebalanceThrottle rebalanceTimeout lateAffinityAssignment",
        "partitions move at the pace of --rebalance-rate",
    ),
    Ignore(
        "asyncCallbackPoolSize asyncContinuationExecutor buildIndexThreadPoolSize dataStreamerThreadPoolSize \
         executorConfiguration igfsThreadPoolSize managementThreadPoolSize peerClassLoadingThreadPoolSize \
         publicThreadPoolSize queryThreadPoolSize rebalanceThreadPoolSize serviceThreadPoolSize snapshotThreadPoolSize \
         stripedPoolSize systemThreadPoolSize utilityCacheKeepAliveTime utilityCachePoolSize",
        THREADS,
    ),
    Ignore(
        "mBeanServer metricExporterSpi metricsExpireTime metricsHistorySize metricsLogFrequency metricsUpdateFrequency \
         systemViewExporterSpi tracingSpi",
        METRICS,
    ),
    Ignore(
        "allSegmentationResolversPassRequired clientFailureDetectionTimeout communicationFailureResolver \
         discoveryStartupDelay failureDetectionTimeout failureHandler segmentCheckFrequency segmentationPolicy \
         segmentationResolveAttempts segmentationResolvers systemWorkerBlockedTimeout waitForSegmentOnStart",
        MEMBERSHIP,
    ),
    Ignore(
        "networkCompressionLevel networkSendRetryCount networkSendRetryDelay networkTimeout timeServerPortBase \
         timeServerPortRange",
        NETWORK,
    ),
    Ignore(
        "checkpointSpi classLoader collisionSpi deploymentMode deploymentSpi failoverSpi fileSystemConfiguration \
         hadoopConfiguration lifecycleBeans loadBalancingSpi marshalLocalJobs marshaller peerClassLoadingEnabled \
         peerClassLoadingLocalClassPathExclude peerClassLoadingMissedResourcesCacheSize platformConfiguration \
         serviceConfiguration warmupClosure",
        NO_JAVA,
    ),
    Ignore("indexingSpi", NO_JAVA),
    Ignore("longQueryWarningTimeout sqlQueryHistorySize", NO_QUERY_LOG),
    Ignore("sqlSchemas", SCHEMAS),
    Ignore(
        "cacheSanityCheckEnabled distributedPropertiesDefaultValues mvccVacuumFrequency mvccVacuumThreadCount",
        "it is about Ignite's insides",
    ),
];

pub const CACHE: &[Rule] = &[
    Refuse("cacheStoreFactory cacheLoaderFactory cacheWriterFactory cacheStoreSessionListenerFactories", NO_STORE),
    RefuseIf(true, "readThrough writeThrough writeBehindEnabled", NO_STORE),
    RefuseIf(true, "encryptionEnabled", NO_ENCRYPTION),
    Refuse("affinityMapper", "keys would not be placed as it places them; use keyConfiguration"),
    Refuse("nodeFilter", "the data would also go to the nodes that it keeps out"),
    Refuse("interceptor topologyValidator", "no Java code runs here, so writes that it stops or changes would be made"),
    Refuse("pluginConfigurations", NO_PLUGINS),
    Ignore(
        "loadPreviousValue storeConcurrentLoadAllThreshold storeKeepBinary writeBehindBatchSize writeBehindCoalescing \
         writeBehindFlushFrequency writeBehindFlushSize writeBehindFlushThreadCount",
        "there are no external stores",
    ),
    Ignore(
        "evictionFilter evictionPolicy evictionPolicyFactory invalidate nearConfiguration platformCacheConfiguration \
         sqlOnheapCacheEnabled sqlOnheapCacheMaxSize storeByValue",
        "entries are not kept a second time, on a heap; a data region can evict",
    ),
    Ignore("indexedTypes", "the annotations of Java classes are not read; use queryEntities and keyConfiguration"),
    Ignore("sqlFunctionClasses transactionManagerLookupClassName", NO_JAVA),
    Ignore("diskPageCompression diskPageCompressionLevel indexPath storagePaths", ENGINE),
    Ignore("eventsDisabled managementEnabled", METRICS),
    Ignore("longQueryWarningTimeout", NO_QUERY_LOG),
    Ignore("rebalanceThreadPoolSize", THREADS),
];

pub const AFFINITY: &[Rule] =
    &[Refuse("affinityBackupFilter backupFilter", COPIES_APART), RefuseIf(true, "excludeNeighbors", COPIES_APART)];

pub const SQL: &[Rule] = &[
    Ignore("longQueryWarningTimeout sqlPlanHistorySize sqlQueryHistorySize", NO_QUERY_LOG),
    Ignore("queryEnginesConfiguration", "there is one engine, which has the dialect of Ignite's default one"),
    Ignore("sqlSchemas", SCHEMAS),
    Ignore("validationEnabled", "a write is always checked against its table"),
];

pub const STORAGE: &[Rule] = &[
    Ignore("walArchivePath", "the log has no archive"),
    Ignore("metricsEnabled metricsRateTimeInterval metricsSubIntervalCount", METRICS),
    Ignore(
        "alwaysWriteFullPages cdcWalDirectoryMaxSize cdcWalPath checkpointFrequency checkpointReadLockTimeout \
         checkpointRecoveryDataCompression checkpointRecoveryDataCompressionLevel checkpointThreads \
         checkpointWriteOrder concurrencyLevel defaultWarmUpConfiguration defragmentationThreadPoolSize \
         encryptionConfiguration extraSnapshotPaths extraStoragePaths fileIOFactory lockWaitTime maxWalArchiveSize \
         memoryAllocator minWalArchiveSize pageSize systemDataRegionConfiguration systemRegionInitialSize \
         systemRegionMaxSize walAutoArchiveAfterInactivity walBufferSize walCompactionEnabled walCompactionLevel \
         walFlushFrequency walForceArchiveTimeout walFsyncDelayNanos walHistorySize walPageCompression \
         walPageCompressionLevel walRecordIteratorBufferSize walSegmentSize walSegments walThreadLocalBufferSize \
         writeRecoveryDataOnCheckpoint writeThrottlingEnabled",
        ENGINE,
    ),
];

pub const REGION: &[Rule] = &[
    RefuseIf(true, "cdcEnabled", "changes are not captured, so whatever follows them would fall behind unnoticed"),
    Ignore("initialSize lazyMemoryAllocation", "a region takes memory as it fills"),
    Ignore("metricsEnabled metricsRateTimeInterval metricsSubIntervalCount", METRICS),
    Ignore(
        "checkpointPageBufferSize emptyPagesPoolSize evictionThreshold memoryAllocator pageReplacementMode \
         warmUpConfiguration",
        ENGINE,
    ),
];

pub const CLIENT_CONNECTOR: &[Rule] = &[
    RefuseIf(true, "sslEnabled", NO_TLS),
    RefuseIf(false, "thinClientEnabled jdbcEnabled", CLIENTS_SHUT_OUT),
    Ignore("sslClientAuth sslContextFactory useIgniteSslContextFactory", "sslEnabled is not set"),
    Ignore("odbcEnabled", "ODBC drivers are not served"),
    Ignore("selectorCount threadPoolSize", THREADS),
    Ignore(
        "handshakeTimeout maxOpenCursorsPerConnection sessionOutboundMessageQueueLimit socketReceiveBufferSize \
         socketSendBufferSize tcpNoDelay",
        NETWORK,
    ),
];

pub const THIN_CLIENT: &[Rule] = &[
    Ignore("maxActiveTxPerConnection", NETWORK),
    Ignore("maxActiveComputeTasksPerConnection serverToClientExceptionStackTraceSending", NO_JAVA),
];

pub const CONNECTOR: &[Rule] = &[
    RefuseIf(true, "sslEnabled", NO_TLS),
    Refuse("secretKey", NO_AUTHENTICATION),
    Refuse(
        "jettyPath",
        "Jetty's file is not read, and may be what sets up TLS or logins; use --http-port for the port",
    ),
    Refuse("messageInterceptor", "no Java code runs here, so REST would store and return values unchanged"),
    Ignore("sslClientAuth sslContextFactory sslFactory", "sslEnabled is not set"),
    Ignore("port portRange", "it is about Ignite's control port; see --admin-port, and --http-port for REST"),
    Ignore("selectorCount threadPoolSize", THREADS),
    Ignore(
        "directBuffer idleQueryCursorCheckFrequency idleQueryCursorTimeout idleTimeout noDelay receiveBufferSize \
         sendBufferSize sendQueueLimit",
        NETWORK,
    ),
];

pub const DISCOVERY: &[Rule] = &[
    Refuse("addressFilter authenticator", "no Java code runs here, so the nodes that it keeps out could join"),
    Ignore("addressResolver", ADVERTISE),
    Ignore(
        "ackTimeout clientReconnectDisabled connectionRecoveryTimeout forceServerMode ipFinderCleanFrequency \
         joinTimeout maxAckTimeout name networkTimeout reconnectCount reconnectDelay soLinger socketTimeout \
         statisticsPrintFrequency threadPriority topHistorySize",
        MEMBERSHIP,
    ),
];

pub const STATIC_FINDER: &[Rule] = &[Ignore("shared", NOT_SHARED)];

pub const MULTICAST_FINDER: &[Rule] = &[
    Ignore("shared", NOT_SHARED),
    Ignore("localAddress", "the node asks from its own address"),
    Ignore("addressRequestAttempts responseWaitTime timeToLive", NETWORK),
];

pub const KUBERNETES_FINDER: &[Rule] = &[
    Ignore("shared", NOT_SHARED),
    Ignore("accountToken masterUrl namespace", "the node uses its pod's API server, account and namespace"),
    Ignore("discoveryPort includeNotReadyAddresses", "every pod of the Service is asked, at this node's peer port"),
];

pub const S3_FINDER: &[Rule] = &[
    Refuse("SSEAlgorithm", "the addresses would be encrypted only as the bucket does by default; set that instead"),
    Ignore("shared", NOT_SHARED),
    Ignore("awsCredentials clientConfiguration", KEYS_FROM_VARIABLES),
];

pub const COMMUNICATION: &[Rule] = &[
    Ignore("localPort localPortRange sharedMemoryPort", "all traffic between nodes uses the discovery port"),
    Ignore("addressResolver", ADVERTISE),
    Ignore(
        "ackSendThreshold connectTimeout connectionsPerNode directBuffer directSendBuffer filterReachableAddresses \
         forceClientToServerConnections idleConnectionTimeout maxConnectTimeout messageQueueLimit name reconnectCount \
         selectorSpins selectorsCount slowClientQueueLimit socketReceiveBuffer socketSendBuffer socketWriteTimeout \
         tcpNoDelay unacknowledgedMessagesBufferSize usePairedConnections",
        NETWORK,
    ),
];

pub const TRANSACTIONS: &[Rule] = &[
    Ignore("defaultTxConcurrency defaultTxIsolation defaultTxTimeout", "a thin client gives each transaction its own"),
    Ignore("txManagerFactory txManagerLookupClassName useJtaSynchronization", NO_JAVA),
    Ignore("txAwareQueriesEnabled", "a query never sees what an open transaction has written"),
    Ignore(
        "deadlockTimeout pessimisticTxLogLinger pessimisticTxLogSize txSerializableEnabled \
         txTimeoutOnPartitionMapExchange",
        "it tunes Ignite's way to commit, and this is another",
    ),
];

pub const BINARY: &[Rule] = &[
    Ignore("classNames", CLIENTS_REGISTER_TYPES),
    Ignore("compactFooter", "both kinds of footer are read"),
    Ignore("serializer", NO_JAVA),
];

pub const ATOMICS: &[Rule] = &[Ignore("atomicSequenceReserveSize groupName", CLIENTS_SHAPE_STRUCTURES)];
