<?xml version="1.0" encoding="UTF-8"?>
<!-- alice sets a pre-established session up, calls bob by REFER, leaves by REFER, and releases the session. SIPp has no
     control channel, so the Connect goes unanswered. -->
<scenario name="pre-established session, caller">
  <send retrans="500"><![CDATA[
      INVITE sip:[service]-session@mc.example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:alice@ims.example.org>;tag=[pid]-[call_number]
      To: <sip:[service]-session@mc.example.org>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:alice@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.[service]
      P-Asserted-Identity: <sip:alice@ims.example.org>
      Supported: timer
      Session-Expires: 1800
      Content-Type: application/sdp
      Content-Length: [len]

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
  ]]></send>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="norefersub" search_in="hdr" header="Supported:" check_it="true" assign_to="checked"/>
      <ereg regexp="tag=(.*)" search_in="hdr" header="To:" check_it="true" assign_to="checked,tag"/>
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
  <send retrans="500"><![CDATA[
      REFER [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:alice@ims.example.org>;tag=call
      To: <[next_url]>
      Call-ID: call///[call_id]
      CSeq: 1 REFER
      P-Asserted-Identity: <sip:alice@ims.example.org>
      Target-Dialog: [call_id];local-tag=[$tag];remote-tag=[pid]-[call_number]
      Refer-Sub: false
      Supported: norefersub
      Refer-To: <cid:list@example.org>
      Require: multiple-refer
      Content-ID: <list@example.org>
      Content-Type: application/resource-lists+xml
      Content-Length: [len]

      <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>
      <entry uri="sip:bob@mc.example.org?Answer-Mode=Manual&amp;body=%3C[service]info%20xmlns%3D%22urn:3gpp:ns:[service]Info:1.0%22%3E%3C[service]-Params%3E%3Csession-type%3Eprivate%3C/session-type%3E%3C/[service]-Params%3E%3C/[service]info%3E"/>
      </list></resource-lists>
  ]]></send>
  <recv response="200">
    <action><ereg regexp="false" search_in="hdr" header="Refer-Sub:" check_it="true" assign_to="checked"/></action>
  </recv>
  <pause milliseconds="1000"/>
  <send retrans="500"><![CDATA[
      REFER [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:alice@ims.example.org>;tag=leave
      To: <[next_url]>
      Call-ID: leave///[call_id]
      CSeq: 1 REFER
      P-Asserted-Identity: <sip:alice@ims.example.org>
      Target-Dialog: [call_id];local-tag=[$tag];remote-tag=[pid]-[call_number]
      Refer-Sub: false
      Supported: norefersub
      Refer-To: <[next_url];method=BYE>
      Content-Length: 0
  ]]></send>
  <recv response="200">
    <action><ereg regexp="false" search_in="hdr" header="Refer-Sub:" check_it="true" assign_to="checked"/></action>
  </recv>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:alice@ims.example.org>;tag=[pid]-[call_number]
      To: <sip:[service]-session@mc.example.org>;tag=[$tag]
      Call-ID: [call_id]
      CSeq: 2 BYE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
