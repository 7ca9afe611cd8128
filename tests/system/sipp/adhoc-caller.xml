<?xml version="1.0" encoding="UTF-8"?>
<!-- alice calls bob and carol, and releases the call for all. The keys are those of caller.xml. -->
<scenario name="ad hoc call, caller">
  <send retrans="500"><![CDATA[
      INVITE sip:[service]@mc.example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:alice@ims.example.org>;tag=[pid]-[call_number]
      To: <sip:[service]@mc.example.org>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:alice@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.[service]
      P-Asserted-Identity: <sip:alice@ims.example.org>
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
      a=fmtp:[title] mc_queueing;mc_granted;mc_implicit_request

      --part
      Content-Type: application/vnd.3gpp.[service]-info+xml

      <[service]info xmlns="urn:3gpp:ns:[service]Info:1.0">
      <[service]-Params><session-type>adhoc</session-type></[service]-Params>
      </[service]info>
      --part
      Content-Type: application/resource-lists+xml
      Content-Disposition: recipient-list

      <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists">
      <list><entry uri="sip:bob@mc.example.org"/><entry uri="sip:carol@mc.example.org"/></list>
      </resource-lists>
      --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="[^-]Contact: [^ ]*;isfocus" search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="1800;refresher=uac" search_in="hdr" header="Session-Expires:" check_it="true" assign_to="checked"/>
      <ereg regexp="Confirmed" search_in="hdr" header="P-Answer-State:" check_it="true" assign_to="checked"/>
      <ereg regexp="mc_queueing;mc_granted;mc_implicit_request" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0
  ]]></send>
  <pause milliseconds="1000"/>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 2 BYE
      Reason: SIP;cause=200;text="User requested release"
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
