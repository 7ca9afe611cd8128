<?xml version="1.0" encoding="UTF-8"?>
<!-- alice calls bob, raises an emergency with an alert, and cancels both. bob hangs up. -->
<scenario name="emergency, caller">
  <send retrans="500"><![CDATA[
      INVITE sip:[service]@mc.example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:alice@ims.example.org>;tag=[pid]-[call_number]
      To: <sip:[service]@mc.example.org>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:alice@[local_ip]:[local_port];transport=[transport]>
      P-Asserted-Identity: <sip:alice@ims.example.org>
      Resource-Priority: mcpttp.0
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

      --part
      Content-Type: application/vnd.3gpp.[service]-info+xml

      <[service]info xmlns="urn:3gpp:ns:[service]Info:1.0"><[service]-Params>
      <session-type>private</session-type>
      </[service]-Params></[service]info>
      --part
      Content-Type: application/resource-lists+xml

      <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists">
      <list><entry uri="sip:bob@mc.example.org"/></list>
      </resource-lists>
      --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"/>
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
      INVITE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:alice@ims.example.org>;tag=[pid]-[call_number]
      To: <sip:[service]@mc.example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 INVITE
      Contact: <sip:alice@[local_ip]:[local_port];transport=[transport]>
      P-Asserted-Identity: <sip:alice@ims.example.org>
      Resource-Priority: mcpttp.15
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

      --part
      Content-Type: application/vnd.3gpp.[service]-info+xml

      <[service]info xmlns="urn:3gpp:ns:[service]Info:1.0"><[service]-Params>
      <emergency-ind type="Normal"><[service]Boolean>true</[service]Boolean></emergency-ind>
      <alert-ind type="Normal"><[service]Boolean>true</[service]Boolean></alert-ind>
      </[service]-Params></[service]info>
      --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"/>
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
      INVITE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:alice@ims.example.org>;tag=[pid]-[call_number]
      To: <sip:[service]@mc.example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 INVITE
      Contact: <sip:alice@[local_ip]:[local_port];transport=[transport]>
      P-Asserted-Identity: <sip:alice@ims.example.org>
      Resource-Priority: mcpttp.0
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

      --part
      Content-Type: application/vnd.3gpp.[service]-info+xml

      <[service]info xmlns="urn:3gpp:ns:[service]Info:1.0"><[service]-Params>
      <emergency-ind type="Normal"><[service]Boolean>false</[service]Boolean></emergency-ind>
      <alert-ind type="Normal"><[service]Boolean>false</[service]Boolean></alert-ind>
      </[service]-Params></[service]info>
      --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"/>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 3 ACK
      Content-Length: 0
  ]]></send>
  <recv request="BYE"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
</scenario>
