<?xml version="1.0" encoding="UTF-8"?>
<!-- dave's participating function affiliates him to our group fire-north, and calls it. -->
<scenario name="originating participating function">
  <send retrans="500"><![CDATA[
      PUBLISH sip:[service]-controlling@mc.example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@police.example.org>;tag=[pid]-[call_number]
      To: <sip:[service]-controlling@mc.example.org>
      Call-ID: [call_id]
      CSeq: 1 PUBLISH
      P-Asserted-Identity: <sip:[service]@police.example.org>
      P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[service]
      Event: presence
      Expires: 4294967295
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.[service]-info+xml

      <[service]info xmlns="urn:3gpp:ns:[service]Info:1.0"><[service]-Params>
      <[service]-request-uri type="Normal"><[service]URI>sip:fire-north@mc.example.org</[service]URI></[service]-request-uri>
      <[service]-calling-user-id type="Normal"><[service]URI>sip:dave@police.example.org</[service]URI></[service]-calling-user-id>
      </[service]-Params></[service]info>
      --part
      Content-Type: application/pidf+xml

      <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:p="urn:3gpp:ns:[service]PresInfo:1.0" entity="sip:fire-north@mc.example.org">
      <tuple id="sip:dave@police.example.org"><status><p:affiliation client="urn:uuid:0b6f1d3c-59a4-4c0e-8a71-3f2e9d5c7b10"/></status></tuple>
      <p:p-id>1</p:p-id>
      </presence>
      --part--
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
      INVITE sip:[service]-controlling@mc.example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[service]@police.example.org>;tag=[pid]-[call_number]
      To: <sip:[service]-controlling@mc.example.org>
      Call-ID: [call_id]
      CSeq: 2 INVITE
      Contact: <sip:[service]@[local_ip]:[local_port]>;+g.3gpp.[service]
      P-Asserted-Identity: <sip:dave@ims.police.example.org>
      P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[service]
      Accept-Contact: *;+g.3gpp.[service];require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.[service]";require;explicit
      Supported: timer
      Session-Expires: 1800
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 96
      a=rtpmap:96 AMR-WB/16000/1
      m=video [media_port+2] RTP/AVP 97
      a=rtpmap:97 H264/90000
      m=application [control] udp [title]
      a=fmtp:[title] mc_queueing

      --part
      Content-Type: application/vnd.3gpp.[service]-info+xml

      <[service]info xmlns="urn:3gpp:ns:[service]Info:1.0"><[service]-Params>
      <session-type>prearranged</session-type>
      <[service]-request-uri type="Normal"><[service]URI>sip:fire-north@mc.example.org</[service]URI></[service]-request-uri>
      <[service]-calling-user-id type="Normal"><[service]URI>sip:dave@police.example.org</[service]URI></[service]-calling-user-id>
      <[service]-client-id type="Normal"><[service]String>urn:uuid:0b6f1d3c-59a4-4c0e-8a71-3f2e9d5c7b10</[service]String></[service]-client-id>
      </[service]-Params></[service]info>
      --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="[^-]Contact: [^ ]*;isfocus" search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="@mc.example.org" search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="checked"/>
      <ereg regexp="1800;refresher=uac" search_in="hdr" header="Session-Expires:" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 2 ACK
      Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 3 BYE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
