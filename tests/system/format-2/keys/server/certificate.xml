<?xml version="1.0" encoding="UTF-8"?>
<Keys xmlns="urn:3gpp:ns:mcsecKMSInterface:1.0">
  <KmsCertificate>
    <KmsUri>kms.mc.example.org</KmsUri>
    <UserIdFormat>2</UserIdFormat>
    <UserKeyPeriod>2592000</UserKeyPeriod>
    <UserKeyOffset>0</UserKeyOffset>
    <PubEncKey>044a412c39c12ae918de4df27b976c940fb88876c194082eec7d7d8de3661b34c186e26c0f96c4c2a8a9591f922754a4fb7045a005fc09c161252634bceae5c980be77edc52b137f6cf5a53d81783482ebecd84cddd35ba81391e4e8565727d6fee64891cb65b7cc5c89efcf2278c118480119b211557c59c513fc70c62136e800480fabbcd1347db09aaee3730e8dd00a68922bcea162bee2ed6cc77ca572e4a82c1d1f1b0e3a8ba8507b6102ada921fd89c57d5d849e03bc6caad7bf4cae87f2d9e24f93d3d9f026f4b921cab2390bcf49f9b391edf0d927886cd2fc40303c1ca472a9b5315fc139f74dedaa00793990ddf4e606c58e3b75a0a073c88f37de68</PubEncKey>
    <PubAuthKey>04420f1c6608bd49bef79d6e19a651cee7bd5465f101dcb610927836462ec8736694aedcb4d30facfebdfc93b34f77af8b84c3e0a6196a70f86632facce8761d13</PubAuthKey>
  </KmsCertificate>
</Keys>
