<?xml version="1.0" encoding="UTF-8"?>
<mcvideo-user-profile xmlns="urn:3gpp:ns:mcvideo:user-profile:1.0" xmlns:p="urn:ietf:params:xml:ns:common-policy"
    XUI-URI="sip:zoe@ims.example.org" user-profile-index="3">
  <Status>true</Status>
  <ProfileName>Zürich</ProfileName>
  <Common index="1">
    <MCVideoUserID><uri-entry>sip:zoe@mc.example.org</uri-entry></MCVideoUserID>
    <PrivateCall>
      <PrivateCallList><PrivateCallOnNetwork>
        <PrivateCallURI><uri-entry>sip:yan@mc.example.org</uri-entry></PrivateCallURI>
        <PrivateCallKMSURI><PrivateCallKMSURI><uri-entry>sip:kms@mc.example.org</uri-entry></PrivateCallKMSURI></PrivateCallKMSURI>
      </PrivateCallOnNetwork></PrivateCallList>
      <EmergencyCall><MCVideoPrivateRecipient><entry entry-info="UsePreConfigured"><uri-entry>sip:desk@mc.example.org</uri-entry></entry></MCVideoPrivateRecipient></EmergencyCall>
    </PrivateCall>
    <MCVideo-group-call><MaxSimultaneousCallsN6>5</MaxSimultaneousCallsN6><Priority>90</Priority>
      <EmergencyCall><MCVideoGroupInitiation><entry entry-info="UseCurrentlySelectedGroup"/></MCVideoGroupInitiation></EmergencyCall>
      <ImminentPerilCall><MCVideoGroupInitiation><entry entry-info="DedicatedGroup"><uri-entry>sip:north@mc.example.org</uri-entry></entry></MCVideoGroupInitiation></ImminentPerilCall>
      <EmergencyAlert><entry entry-info="UseCurrentlySelectedGroup"/></EmergencyAlert>
    </MCVideo-group-call>
    <MissionCriticalOrganization>Fire &amp; Rescue</MissionCriticalOrganization>
  </Common>
  <OnNetwork index="1">
    <PrivateEmergencyAlert><entry entry-info="LocallyDetermined"/></PrivateEmergencyAlert>
    <MaxAffiliationsN2>7</MaxAffiliationsN2>
    <ImplicitAffiliations><entry><uri-entry>sip:north@mc.example.org</uri-entry></entry></ImplicitAffiliations>
    <anyExt><user-max-simultaneous-authorizations>2</user-max-simultaneous-authorizations></anyExt>
  </OnNetwork>
  <p:ruleset><p:rule id="r"><p:actions>
    <allow-private-call>true</allow-private-call>
    <allow-force-auto-answer>false</allow-force-auto-answer>
    <anyExt><allow-private-call-participation>true</allow-private-call-participation></anyExt>
  </p:actions></p:rule></p:ruleset>
</mcvideo-user-profile>
