<?xml version="1.0" encoding="UTF-8"?>
<!-- The owner of the group patrol. It accepts an affiliation, and sends a call on to rail's group joint. -->
<scenario name="controlling function, 302">
  <recv request="PUBLISH" optional="true" next="affiliation">
    <action>
      <ereg regexp="presence" search_in="hdr" header="Event:" check_it="true" assign_to="checked"/>
      <ereg regexp="4294967295" search_in="hdr" header="Expires:" check_it="true" assign_to="checked"/>
      <ereg regexp="entity=.sip:patrol@police.example.org" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="tuple id=.sip:alice@mc.example.org" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <recv request="INVITE">
    <action>
      <ereg regexp="^INVITE sip:mc[a-z]*-controlling@police.example.org " search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="sip:alice@ims.example.org" search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="checked"/>
      <ereg regexp="urn:urn-7:3gpp-service.ims.icsi.mc" search_in="hdr" header="P-Asserted-Service:" check_it="true" assign_to="checked"/>
      <ereg regexp="timer" search_in="hdr" header="Supported:" check_it="true" assign_to="checked"/>
      <ereg regexp="require;explicit" search_in="hdr" header="Accept-Contact:" check_it="true" assign_to="checked"/>
      <ereg regexp="[^-]Contact: [^ ]*;.g.3gpp.mc[^ ]*icsi-ref" search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="calling-user-id[^/]*sip:alice@mc.example.org" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="request-uri[^/]*sip:patrol@police.example.org" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send><![CDATA[
      SIP/2.0 302 Moved Temporarily
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:regroup@rail.example.org>
      Content-Type: application/vnd.3gpp.[service]-info+xml
      Content-Length: [len]

      <[service]info xmlns="urn:3gpp:ns:[service]Info:1.0"><[service]-Params>
      <session-type>chat</session-type>
      <[service]-request-uri type="Normal"><[service]URI>sip:joint@rail.example.org</[service]URI></[service]-request-uri>
      </[service]-Params></[service]info>
  ]]></send>
  <recv request="ACK" next="end"/>
  <label id="affiliation"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      SIP-ETag: 1
      Expires: 4294967295
      Content-Length: 0
  ]]></send>
  <label id="end"/>
</scenario>
