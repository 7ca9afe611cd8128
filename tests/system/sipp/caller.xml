<?xml version="1.0" encoding="UTF-8"?>
<!-- alice calls bob, with a request to send. -s names the service, the key "title" its SDP format,
     and the key "control" the port of the control channel. -->
<scenario name="private call, caller">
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
      Answer-Mode: Manual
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
      <[service]-Params><session-type>private</session-type></[service]-Params>
      </[service]info>
      --part
      Content-Type: application/resource-lists+xml
      Content-Disposition: recipient-list

      <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists">
      <list><entry uri="sip:bob@mc.example.org"/></list>
      </resource-lists>
      --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="[^-]Contact: [^ ]*;isfocus" search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="1800;refresher=uac" search_in="hdr" header="Session-Expires:" check_it="true" assign_to="checked"/>
      <ereg regexp="sip:bob@ims" search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="checked"/>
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
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      [last_From:]
      [last_To:]
      Call-ID: [call_id]
      CSeq: 2 BYE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
