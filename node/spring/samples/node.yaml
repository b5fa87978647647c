# What node.xml means.
consistentId: café-1
host: 10.0.0.11
clientPort: 10900..10905
peerPort: 48500..48502
idleTimeout: 5m
seeds: [10.0.0.11:48500, 10.0.0.12:48500..48502]
dataDir: /var/lib/shop/store/firesteel/café-1
walDir: /fast/wal/firesteel/café-1
walMode: fsync
startInactive: true
dataRegions:
  - {name: default, size: 2Gi, persistence: true}
  - {name: hot, size: 64Mi, eviction: random-2-lru}
caches:
  - name: countries
    mode: replicated
    backups: 1
    partitionLossPolicy: read-write-safe
    reported: {statisticsEnabled: true}
  - name: commandes-réglées
    backups: 2
    atomicity: transactional
    writeSynchronizationMode: full-sync
    partitionLossPolicy: read-write-safe
    affinityKeys: [{type: shop.OrderKey, field: customer}]
    sqlSchema: SHOP
    queryEntities:
      - keyType: shop.OrderKey
        valueType: shop.Order
        table: ORDERS
        fields:
          - {name: customer, type: java.lang.Long, key: true}
          - {name: total, type: java.math.BigDecimal, scale: 2}
        aliases: [{field: total, alias: AMOUNT}]
        indexes:
          - {name: largest, fields: [total], descending: [total]}
          - {fields: [customer, total], inlineSize: 16}
    reported: {statisticsEnabled: true}
  - name: sessions
    dataRegion: hot
    expiry: {create: 30m, access: 30m}
