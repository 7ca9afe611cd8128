<?xml version="1.0" encoding="UTF-8"?>
<Keys xmlns="urn:3gpp:ns:mcsecKMSInterface:1.0">
  <KmsKeySet>
    <KmsUri>kms.mc.example.org</KmsUri>
    <UserUri>sip:mc-server@mc.example.org</UserUri>
    <UserID>76120a712986e92f6f433ad27a3e81b5cbe687c227d8e61633a219bfddf901d6</UserID>
    <KeyPeriodNo>1546</KeyPeriodNo>
    <UserDecryptKey>047dd8fed0c0c99171d76d74d0fb766c5d46a3211f8ff466ff86e159190749f059cb34109dca27605fcf2828d311b286c61350ea3271db3fe2fbcebb2b4a7d4b3e610a6bd7008df7631603855613da9f9be27ab60d988dd20c3137a80d42e34de48693f8f79d32d6879b7fc67b25f46451816e26628cece6b3df4d00b84815441e2fd8bb22b7b350653d2f0340280dcad076a4380ee148e46821592a8f89c1db178c8281b23da69de415689e3452518ba289bde7193a798a5a8acd49713b1bc5bff43694dd63e0f4bdfd28776747a1c2ca00e356941a5dc18fefb6601bc6e9139718be4fe9ad7a9be37b5e56cb7790988ee2c8a42f43b8072cbb12b00bab6232b1</UserDecryptKey>
    <UserSigningKeySSK>47062a6633138eaa9990ebbdcec877b2eac5a2965c744f7913e02ae8aa1c386e</UserSigningKeySSK>
    <UserPubTokenPVT>04a3b39bec6a8fd8719c7abbf6f1cb87ac58480be4e05b995e38563f97e63ed362075284ef6c9782fdf36fd8162ae652b75dbd0b1be3cf8edce06a356112d5d9c5</UserPubTokenPVT>
  </KmsKeySet>
</Keys>
