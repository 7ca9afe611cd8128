<?xml version="1.0" encoding="UTF-8"?>
<!-- dave's participating function answers a private call or a group call for him. -->
<scenario name="terminating participating function">
  <recv request="INVITE">
    <action>
      <ereg regexp="^INVITE sip:mc[a-z]*-terminating@police.example.org " search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="[^-]Contact: [^ ]*;isfocus" search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="urn:urn-7:3gpp-service.ims.icsi.mc" search_in="hdr" header="P-Asserted-Service:" check_it="true" assign_to="checked"/>
      <ereg regexp="require;explicit" search_in="hdr" header="Accept-Contact:" check_it="true" assign_to="checked"/>
      <ereg regexp="request-uri[^/]*sip:dave@police.example.org" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="calling-user-id[^/]*sip:alice@mc.example.org" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[service]@[local_ip]:[local_port]>;+g.3gpp.[service]
      P-Asserted-Identity: <sip:dave@ims.police.example.org>
      Require: timer
      Session-Expires: 1800;refresher=uas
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
  <recv request="ACK"/>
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
