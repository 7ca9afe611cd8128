<?xml version="1.0" encoding="UTF-8"?>
<!-- The controlling function that a 302 has named. It answers, and then ends the call. -->
<scenario name="controlling function">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="^INVITE sip:regroup@rail.example.org " search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="sip:alice@ims.example.org" search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="checked"/>
      <ereg regexp="urn:urn-7:3gpp-service.ims.icsi.mc" search_in="hdr" header="P-Asserted-Service:" check_it="true" assign_to="checked"/>
      <ereg regexp="timer" search_in="hdr" header="Supported:" check_it="true" assign_to="checked"/>
      <ereg regexp="require;explicit" search_in="hdr" header="Accept-Contact:" check_it="true" assign_to="checked"/>
      <ereg regexp="[^-]Contact: [^ ]*;.g.3gpp.mc[^ ]*icsi-ref" search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="calling-user-id[^/]*sip:alice@mc.example.org" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="request-uri[^/]*sip:joint@rail.example.org" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="session-type.chat" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="caller"/>
      <ereg regexp=".*" search_in="hdr" header="To:" assign_to="focus"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:session-1@[local_ip]:[local_port]>;+g.3gpp.[service];isfocus
      P-Asserted-Identity: <sip:regroup@rail.example.org>
      Require: timer
      Session-Expires: 1800;refresher=uac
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
  <pause milliseconds="200"/>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From:[$focus];tag=[pid]-[call_number]
      To:[$caller]
      Call-ID: [call_id]
      CSeq: 1 BYE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
