<?xml version="1.0" encoding="UTF-8"?>
<!-- bob answers, is told of an emergency with an alert and of their end, and hangs up. -->
<scenario name="emergency, callee">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="remote"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:bob@[local_ip]:[local_port];transport=[transport]>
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
  ]]></send>
  <recv request="ACK"/>
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="mcpttp[.]15$" search_in="hdr" header="Resource-Priority:" check_it="true" assign_to="checked"/>
      <ereg regexp="emergency-ind[^/]*true" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="alert-ind[^/]*true" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="calling-user-id[^/]*sip:alice@" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:bob@[local_ip]:[local_port];transport=[transport]>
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
  ]]></send>
  <recv request="ACK"/>
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="mcpttp[.]0$" search_in="hdr" header="Resource-Priority:" check_it="true" assign_to="checked"/>
      <ereg regexp="emergency-ind[^/]*false" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="alert-ind[^/]*false" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="calling-user-id[^/]*sip:alice@" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:bob@[local_ip]:[local_port];transport=[transport]>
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
  ]]></send>
  <recv request="ACK"/>
  <!-- So that the BYE does not overtake the caller's last ACK. -->
  <pause milliseconds="200"/>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:bob@ims.example.org>;tag=[pid]-[call_number]
      To: [$remote]
      Call-ID: [call_id]
      CSeq: 1 BYE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
