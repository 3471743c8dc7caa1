<Server port="-1">
  <Service name="Catalina">
    <Connector protocol="AJP/1.3" address="127.0.0.1" port="${port}" secret="s3cret" tomcatAuthentication="false" tomcatAuthorization="${roles}"/>
    <Engine name="Catalina" defaultHost="localhost">
      <Realm className="org.apache.catalina.realm.MemoryRealm"/>
      <Host name="localhost" appBase="webapps">
        <Context path="/manager" docBase="/usr/share/tomcat10-admin/manager" privileged="true"/>
      </Host>
    </Engine>
  </Service>
</Server>
