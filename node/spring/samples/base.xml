<?xml version="1.0" encoding="UTF-8"?>
<!-- What the nodes of a shop have in common. node.xml imports it. -->
<beans xmlns="http://www.springframework.org/schema/beans"
       xmlns:p="http://www.springframework.org/schema/p"
       xmlns:util="http://www.springframework.org/schema/util">
  <bean id="safeCache" abstract="true" class="org.apache.ignite.configuration.CacheConfiguration"
        p:backups="1" p:partition-loss-policy="READ_WRITE_SAFE" p:statisticsEnabled="true"/>

  <util:list id="peers">
    <value>10.0.0.11</value>
    <value>10.0.0.12:48500..48502</value>
  </util:list>

  <bean id="shopNode" abstract="true" class="org.apache.ignite.configuration.IgniteConfiguration">
    <property name="peerClassLoadingEnabled" value="true"/>
    <property name="workDirectory" value="/var/lib/shop"/>
    <property name="cacheConfiguration">
      <list>
        <bean parent="safeCache" p:name="countries" p:cacheMode="REPLICATED"/>
      </list>
    </property>
    <property name="discoverySpi">
      <bean class="org.apache.ignite.spi.discovery.tcp.TcpDiscoverySpi" p:localPort="48500" p:localPortRange="3">
        <property name="ipFinder">
          <bean class="org.apache.ignite.spi.discovery.tcp.ipfinder.vm.TcpDiscoveryVmIpFinder" p:addresses-ref="peers"/>
        </property>
      </bean>
    </property>
  </bean>
</beans>
