<group xmlns="urn:oma:xml:poc:list-service" xmlns:m="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="sip:north@mc.example.org">
    <list>
      <entry uri="sip:zoe@ims.example.org"><m:mcvideo-mcvideo-id uri="sip:zoe@mc.example.org"/><m:on-network-required/></entry>
      <entry uri="sip:yan@mc.example.org"/>
    </list>
    <m:mcvideo-on-network-invite-members>true</m:mcvideo-on-network-invite-members>
    <m:on-network-maximum-duration>PT1H</m:on-network-maximum-duration>
    <p:ruleset xmlns:p="urn:ietf:params:xml:ns:common-policy">
      <p:rule id="all"><p:conditions><is-list-member/></p:conditions><p:actions><join-handling>true</join-handling></p:actions></p:rule>
      <p:rule id="lead">
        <p:conditions><p:identity><p:one id="sip:yan@mc.example.org"/></p:identity></p:conditions>
        <p:actions><allow-initiate-conference>true</allow-initiate-conference></p:actions>
      </p:rule>
    </p:ruleset>
  </list-service>
</group>
