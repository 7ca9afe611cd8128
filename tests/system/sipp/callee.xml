<?xml version="1.0" encoding="UTF-8"?>
<!-- bob rings and answers. The keys are those of the caller. -->
<scenario name="private call, callee">
  <recv request="INVITE">
    <action>
      <ereg regexp="[^-]Contact: [^ ]*;isfocus" search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="Manual" search_in="hdr" header="Answer-Mode:" check_it="true" assign_to="checked"/>
      <ereg regexp="calling-user-id[^/]*sip:alice@mc.example.org" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send><![CDATA[
      SIP/2.0 180 Ringing
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:bob@[local_ip]:[local_port];transport=[transport]>
      Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:bob@[local_ip]:[local_port];transport=[transport]>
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
