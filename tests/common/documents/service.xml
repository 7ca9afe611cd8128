<service-configuration-info xmlns="urn:3gpp:ns:mcpttServiceConfig:1.0">
  <service-configuration-params domain="mc.example.org"><on-network>
    <private-call><hang-time>PT45S</hang-time><max-duration-with-floor-control>PT5M</max-duration-with-floor-control></private-call>
    <transmit-time><time-limit>PT1M</time-limit></transmit-time>
    <signalling-protection><confidentiality-protection>false</confidentiality-protection><integrity-protection>false</integrity-protection></signalling-protection>
  </on-network></service-configuration-params>
</service-configuration-info>
