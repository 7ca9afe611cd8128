<?xml version="1.0" encoding="UTF-8"?>
<!-- A member sends a reliable 183, answers, and is released. The key "user" is its name. -->
<scenario name="ad hoc call, member">
  <recv request="INVITE">
    <action>
      <ereg regexp="[^-]Contact: [^ ]*;isfocus" search_in="msg" check_it="true" assign_to="checked"/>
      <ereg regexp="-controlling@" search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="checked"/>
      <ereg regexp="calling-user-id[^/]*sip:alice@mc.example.org" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="calling-group-id[^/]*sip:adhoc-" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp=".*" search_in="hdr" header="Via:" assign_to="via"/>
    </action>
  </recv>
  <send><![CDATA[
      SIP/2.0 183 Session Progress
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>
      Require: 100rel
      RSeq: 1
      Content-Length: 0
  ]]></send>
  <recv request="PRACK"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      Via:[$via]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      CSeq: 1 INVITE
      P-Answer-State: Confirmed
      Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>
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
